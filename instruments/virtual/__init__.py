"""The virtual bench: cell physics, the circuit, and instruments that speak their wire protocols."""
