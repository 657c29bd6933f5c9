"""Writing to the plant. Every write passes the guard."""
