"""La's design of a switch-matrix equalizer."""
