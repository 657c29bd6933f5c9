"""Closes an advisor's loop offline, on its own model and on plants that differ from it."""
