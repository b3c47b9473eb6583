"""The same nodes on virtual time and an in-memory network, with seeded faults."""
