"""Process models on live plant tags. The public surface is the command line and the YAML."""

__version__ = "0.1.0"
