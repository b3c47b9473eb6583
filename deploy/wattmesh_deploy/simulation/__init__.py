"""The same nodes in one process, on virtual time and an in-memory network, with seeded faults."""
