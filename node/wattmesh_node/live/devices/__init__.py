"""Talks to a home's devices over MQTT."""
