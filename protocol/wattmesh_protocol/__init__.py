"""What peers must agree on to the byte: units, slots, messages and signatures."""
