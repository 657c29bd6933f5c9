"""What the agent shows of itself: over its control socket, and over HTTP."""
