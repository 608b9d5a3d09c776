"""Setting a bench up: finding, identifying and testing instruments, and editing its file."""
