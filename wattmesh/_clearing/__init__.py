"""What `clear` reads and prints."""
