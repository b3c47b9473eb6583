"""Cooperatives, after Chalkiadakis, Robu, Kota, Rogers and Jennings (2011)."""
