"""Reads the tables that users bring: meter readings, prices and weather.

A file becomes rows (`sheet`), the rows a table with times (`layout`), and that table named channels
(`channels`). Those that matter (`choice`) become spans of time (`spans`), and then equal intervals (`grid`).
"""
