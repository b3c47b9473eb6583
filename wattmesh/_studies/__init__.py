"""Sets the four papers' published figures beside the measured ones, and measures what lying gains."""
