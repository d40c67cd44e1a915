"""Everything that knows Dask: connecting, sending tasks, and the back end."""
