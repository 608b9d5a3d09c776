"""Everything Qt. Shows state and sends requests. Internal: see docs/architecture.md."""
