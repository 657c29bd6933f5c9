"""Recordings: files of timestamped values, read onto the poll grid and written back out."""
