"""Benchmarks: `python tools/dev.py bench [NAME...]`. docs/performance.md has their figures."""
