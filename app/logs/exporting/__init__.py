"""Writes a log in the formats that other programs read."""
