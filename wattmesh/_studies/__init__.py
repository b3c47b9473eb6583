"""Reproduces the four papers, and sets each published figure beside the measured one."""
