"""The part that a member plays in each market."""
