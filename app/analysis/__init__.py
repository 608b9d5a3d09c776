"""Figures computed from recorded rows."""
