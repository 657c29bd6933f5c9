"""From a file as somebody saved it to named columns of numbers."""
