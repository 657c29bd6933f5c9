"""Findings, drawn on a terminal or as one HTML file."""
