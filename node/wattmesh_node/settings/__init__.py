"""The TOML files of a community and its members."""
