"""Strategies that level a pack's cells, and the indices that they are judged by."""
