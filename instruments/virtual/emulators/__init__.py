"""Wire-level emulators. They share no command table with the drivers, or a typo would agree with itself."""
