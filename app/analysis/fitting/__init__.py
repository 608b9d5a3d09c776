"""What spectra and tests say of a cell: its character, its circuits and its models."""
