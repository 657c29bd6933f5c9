"""A client of an MQTT broker. It is no protocol of `connections:`, since no tag is ever read from it."""
