"""The `pencil` block: the dynamics of a process, identified on every sample."""
