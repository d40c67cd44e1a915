"""Writes a part of a stored result as a file of another format, a slab at a time."""
