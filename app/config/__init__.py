"""Reading the operator's files."""
