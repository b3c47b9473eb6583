"""Makes a community, and runs it as local processes or in a simulation."""
