"""Developer tools. Not installed with the program."""
