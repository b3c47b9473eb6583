"""The Python API. `wattmesh/__init__.py` names what is public."""
