"""Huang's converter with a single inductor and multiple outputs."""
