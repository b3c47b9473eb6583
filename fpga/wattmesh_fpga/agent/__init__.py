"""What runs on the board. A bundle copies this folder, so it imports nothing else of wattmesh.

It keeps to Python 3.10, and to Python's own integers: numpy's have 32 bits there.
"""
