"""What a micro-grid decides, as pure functions: no I/O, no clock and no global state."""
