"""lrcore at scale: Zarr in, Zarr out, on a Dask cluster."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from workers.api import cluster, decompose, project, track

__all__ = ["cluster", "decompose", "project", "track"]


def __getattr__(name: str) -> Any:  # Loaded on first use, since Dask is slow to import.
    if name not in __all__:
        raise AttributeError(f"module 'workers' has no attribute {name!r}")
    from workers import api

    return getattr(api, name)
