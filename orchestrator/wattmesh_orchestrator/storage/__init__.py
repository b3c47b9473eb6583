"""Batteries, and clusters that run theirs as one store. docs/storage.md gives the rules."""
