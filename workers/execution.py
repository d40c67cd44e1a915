"""For `dask worker --preload=workers.execution`: imports all that a job's tasks need."""

import workers.jobs.on_cluster  # noqa: F401
