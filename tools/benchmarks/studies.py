"""Benchmarks of the studies."""

from collections.abc import Callable
from pathlib import Path

BENCHMARKS: dict[str, Callable[[Path], str]] = {}
