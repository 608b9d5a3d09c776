"""The Equalize page."""
