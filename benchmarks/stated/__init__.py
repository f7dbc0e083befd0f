"""Simulated experiments whose design the config states, each with its truth."""
