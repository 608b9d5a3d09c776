"""Sequences: their grammar, their checks and the engine that runs them."""
