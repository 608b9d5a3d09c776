"""Decisions. Readings and time come in, commands go out. Internal: see docs/architecture.md."""
