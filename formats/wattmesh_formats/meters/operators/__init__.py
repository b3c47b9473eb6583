"""The messages in which network operators send readings: SDAT-CH and MSCONS."""
