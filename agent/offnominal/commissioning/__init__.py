"""What `check`, `browse` and `trust` do. Nothing here writes to the plant."""
