"""A copy of the input in the blocks' own shape, for when its chunks cut across them.

A video stored frame by frame is cut by pixels, so every block would decode every frame.
"""

import math
from typing import cast

from lrcore.engine.blocks import cut
from lrcore.engine.sources import View
from workers.clusters.session import Session
from workers.storage.scratch_copy import Copy
from workers.storage.zarr_sources import ZarrSource

WASTE_LIMIT = 2.5


def chunk_extent(view: View) -> tuple[int, int]:
    source = cast(ZarrSource, view.source)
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
    copy = Copy(session.attempt, view.shape, (min(block_rows, height), columns), view.dtype)
    tiles = [(down, across) for down in cut(height, rows) for across in cut(width, columns)]
    batches = cut(len(tiles), min(8, math.ceil(len(tiles) / session.resources().total_threads)))
    session.run([session.task("restage", copy.fill, view, tiles[batch]) for batch in batches])
    return View(copy.source)
