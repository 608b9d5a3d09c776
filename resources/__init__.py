"""Bundled data: cells, benches, sequences, instrument profiles and icons."""

from pathlib import Path

FOLDER = Path(__file__).parent
