"""Turns a live meter's samples into energy in slots."""
