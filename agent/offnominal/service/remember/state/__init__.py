"""What a restart resumes from: snapshots of the engine, and shelves."""
