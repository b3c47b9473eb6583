"""wattmesh: a peer-to-peer energy market."""

__version__ = "0.1.0"
