"""A copy of the input in the blocks' own shape, for when its chunks cut across them.

A video stored frame by frame is cut by pixels, so every block would decode every frame.
"""

import math
from typing import Any

import zarr

from lrcore.engine.blocks import cut
from lrcore.engine.sources import View
from workers.clusters.calls import check_interruption
from workers.clusters.session import Session
from workers.storage.bucket_store import zarr_store
from workers.storage.decoding import Decoding
from workers.storage.stored import Stored
from workers.storage.unfolding import Grid
from workers.storage.zarr_sources import ZarrSource

WASTE_LIMIT = 2.5


def chunk_extent(view: View) -> tuple[int, int]:
    source: Any = view.source
    rows, columns = source.grid.chunk_extent
    return (columns, rows) if view.turned else (rows, columns)


def waste(view: View, rows: int) -> float:
    """How many times over the input is decoded if it is read `rows` rows at a time."""
    extent = chunk_extent(view)[0]
    return min(1 + (extent - math.gcd(extent, rows)) / rows, view.shape[0] / rows)


def restage(session: Session, view: View, block_rows: int, tile_bytes: int) -> View:
    (height, width), (chunk_rows, chunk_columns) = view.shape, chunk_extent(view)
    entries = tile_bytes // view.dtype.itemsize
    # Each tile takes whole blocks, and enough of them that little of a chunk is read for nothing.
    rows = min(math.ceil(chunk_rows / block_rows) * block_rows, height)
    columns = min(max(entries // rows // chunk_columns, 1) * chunk_columns, width)
    rows = min(rows, max(entries // columns // block_rows, 1) * block_rows)
    location = session.attempt.scratch(f"input-{int(view.turned)}")
    chunks = (min(block_rows, height), columns)
    zarr.create_array(
        zarr_store(location), shape=view.shape, chunks=chunks, dtype=view.dtype, compressors=None,
        fill_value=0, overwrite=True,
    )  # fmt: skip
    tiles = [(down, across) for down in cut(height, rows) for across in cut(width, columns)]
    batches = cut(len(tiles), min(8, math.ceil(len(tiles) / session.resources().total_threads)))
    session.run([session.task("restage", copy, view, location, tiles[b]) for b in batches])
    size = math.prod(chunks) * view.dtype.itemsize
    stored, grid = Stored(location, "", None), Grid(view.shape, chunks)
    return View(ZarrSource(stored, grid, Decoding(view.dtype), (None, None), size))


def copy(view: View, location: str, tiles: list[tuple[slice, slice]]) -> None:
    array = zarr.open_array(zarr_store(location), mode="r+").with_config(
        {"write_empty_chunks": True}
    )
    for rows, columns in tiles:
        values = view.read(rows, columns)
        check_interruption()
        array[rows, columns] = values
