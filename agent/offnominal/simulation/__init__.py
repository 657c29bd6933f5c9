"""Simulated plants, and loopback servers for them and for recordings. Only here is a plant known by name."""
