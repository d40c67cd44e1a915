"""Locations, reading Zarr, and the working folder from which a result is published."""
