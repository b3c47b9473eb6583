"""Tells the operator how a node is."""
