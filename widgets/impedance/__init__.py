"""The Impedance page."""
