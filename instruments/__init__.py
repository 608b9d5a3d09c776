"""What stands on the bench, behind small role protocols. Internal: see docs/architecture.md."""
