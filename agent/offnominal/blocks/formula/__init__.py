"""The `formula` block, which gives a formula a name."""
