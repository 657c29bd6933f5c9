"""Works out one description of a file, by which it is then read."""
