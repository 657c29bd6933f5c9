"""The configuration: read from YAML, checked as a whole, and handed on as a `Config`."""

from offnominal.config.load import load
from offnominal.config.plant import Config, Output

__all__ = ["Config", "Output", "load"]
