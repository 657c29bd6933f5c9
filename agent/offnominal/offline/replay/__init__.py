"""Backtests: a recording goes through the engine that `run` uses, into files and a report."""
