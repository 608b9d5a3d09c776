"""What is worked out from readings rather than measured."""
