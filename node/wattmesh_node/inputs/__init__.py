"""Reads the tables that users bring: meter readings and prices."""
