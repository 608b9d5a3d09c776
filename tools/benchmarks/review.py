"""Benchmarks of the review."""

from collections.abc import Callable
from pathlib import Path

BENCHMARKS: dict[str, Callable[[Path], str]] = {}
