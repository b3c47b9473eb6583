"""Virtual associations, after Doulamis, Doulamis and Varvarigos (2018)."""
