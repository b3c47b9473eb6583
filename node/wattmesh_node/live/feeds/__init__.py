"""Follows what changes while a node runs: prices, weather and its own settings."""
