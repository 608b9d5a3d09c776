"""Pictures and reports. What they hold is decided here; a process with Qt only paints PNG and PDF."""
