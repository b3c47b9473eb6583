"""What a member stores: a chain of entries in SQLite, and the open days that they add up to."""
