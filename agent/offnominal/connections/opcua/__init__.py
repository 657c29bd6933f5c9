"""OPC UA over its binary TCP transport."""
