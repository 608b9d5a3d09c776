"""What the application does, with no screen. Internal: see docs/architecture.md."""

VERSION = "0.1.0"
