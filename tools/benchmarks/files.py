"""Benchmarks of the files."""

from collections.abc import Callable
from pathlib import Path

BENCHMARKS: dict[str, Callable[[Path], str]] = {}
