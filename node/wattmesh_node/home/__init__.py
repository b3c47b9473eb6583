"""What a member does with its own devices: it plans their day, and controls its battery."""
