"""A first configuration, worked out from a recording."""
