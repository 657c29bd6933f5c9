"""The `modes` block: which of several models fits now."""
