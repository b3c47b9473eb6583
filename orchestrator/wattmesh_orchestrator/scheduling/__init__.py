"""When a home runs its appliances, and charges its cars and battery."""
