"""What outlives the process: the state directory, snapshots of the engine, and shelves."""
