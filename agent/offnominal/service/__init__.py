"""The running service: the clock, the sockets and the files around the engine."""
