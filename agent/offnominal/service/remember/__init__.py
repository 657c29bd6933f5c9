"""What outlives the process: the state to resume from, and the history of what has happened."""
