"""Writes a result's arrays to Zarr."""
