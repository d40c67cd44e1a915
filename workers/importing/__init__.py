"""Turns files of other formats into Zarr."""
