"""Batteries, and clusters that run theirs as one store. docs/markets.md gives the rules."""
