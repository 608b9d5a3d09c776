"""Niknam's charger."""
