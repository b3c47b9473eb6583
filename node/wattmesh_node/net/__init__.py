"""Links to peers: transports, the checks at the door, and waiting with deadlines."""
