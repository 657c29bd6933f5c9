"""Soft sensors for processes with long delays and recycle (Gopaluni et al. 2006)."""
