"""Niknam's motor drive."""
