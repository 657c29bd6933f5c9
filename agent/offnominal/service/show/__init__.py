"""What the agent shows of itself: over its control socket, over HTTP, and to systemd."""
