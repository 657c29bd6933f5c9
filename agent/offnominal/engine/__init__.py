"""The pure engine: rows of polls in, rows of signals and events out. It has no socket, file or clock."""

from offnominal.engine.engine import Engine, Result
from offnominal.engine.stage import Event, Part

__all__ = ["Engine", "Event", "Part", "Result"]
