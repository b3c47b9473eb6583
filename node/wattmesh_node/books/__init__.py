"""A member's books: it meters each day, closes it, and settles it again when better readings come."""
