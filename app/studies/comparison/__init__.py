"""Every balancing method on one pack."""
