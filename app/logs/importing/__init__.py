"""Reads what other testers and loggers have recorded."""
