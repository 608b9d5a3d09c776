"""Huang's control loops of a cell's converter."""
