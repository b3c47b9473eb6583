"""Checks a run from its ledgers alone."""
