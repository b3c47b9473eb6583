"""The deal, which is the one protocol of all markets."""
