"""Builds the executables, and tries what was built."""
