"""Runs: the run process, its guard, its control link and its locks."""
