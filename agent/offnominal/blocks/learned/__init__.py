"""The `learned` block: a monitor from healthy data alone."""
