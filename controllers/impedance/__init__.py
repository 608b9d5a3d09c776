"""Measuring impedance, and making sense of a spectrum."""
