"""Writes what rests on the model of normal data, in a pass of its own over the staged result.

Each tile is mended with a halo, and the tiles are cut to suit that model, not the input's chunks.
"""

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from lrcore.engine.blocks import Matrix, cut
from lrcore.engine.sources import View
from lrcore.normal.model import Normal
from workers.output.tiles import Listing, listed_of, merged_listing, store
from workers.output.tiling import Tiling, merged, runs
from workers.storage.scratch_copy import Copy
from workers.storage.small_arrays import CHUNK_ENTRIES
from workers.storage.stored_result import StoredResult
from workers.storage.unfolding import Grid, Side
from workers.storage.workspace import Attempt
from workers.storage.zarr_sources import Input

MOST_REREADING = 4  # Times that the input is decoded, beyond which it is copied first.


class Cleaning(NamedTuple):
    """What all the tiles share."""

    attempt: Attempt
    source: Input
    grid: Grid  # Of the outputs.
    names: list[str]
    listed: int  # Anomalies from each tile; 0 if the first stage's are the answer.


def cleaning_tiles(grid: Grid, normal: Normal | None, most_entries: int) -> Tiling:
    """A tile is about one chunk of the input, where its chunks are long runs of whole rows."""
    height, width = grid.unfolded
    entries = min(CHUNK_ENTRIES, most_entries)
    tall, wide = normal.tile_shape(height, entries) if normal else (min(height, 64), width)
    wide = min(width, max(entries // tall // wide, 1) * wide)
    tall *= max(entries // (tall * wide), 1)
    (sample_chunks, bands), (feature_chunks, columns) = (
        runs(Side(side, (1,) * len(side)), most)
        for side, most in ((grid.samples, tall), (grid.features, wide))
    )
    chunked = replace(grid, chunks=grid.by_axis(sample_chunks, feature_chunks))
    return Tiling(chunked, merged(bands, most_entries // columns[0].stop), columns)


def write_cleaned(
    matrix: Matrix, cleaning: Cleaning, tiles: Tiling, relist: bool
) -> Listing | None:
    """With `relist`, returns the second stage's anomalies."""
    places = list(itertools.product(tiles.rows, tiles.columns))
    source = _readable(matrix, cleaning, tiles)
    cleaning = cleaning._replace(source=source, listed=listed_of(len(places)) * relist)
    # A call opens the result anew, so it takes several tiles.
    batches = cut(len(places), min(math.ceil(len(places) / 4 / matrix.threads), 8))
    found = matrix.call([partial(clean_tiles, cleaning, places[batch]) for batch in batches])
    return merged_listing([one for several in found for one in several])


def _readable(matrix: Matrix, cleaning: Cleaning, tiles: Tiling) -> Input:
    """A grid that is stored a time to a chunk would be decoded once for each band of columns."""
    source, tall, wide = cleaning.source, tiles.rows[0].stop, tiles.columns[0].stop
    (height, width), (down, across) = source.shape, source.grid.chunk_extent
    if max(down / tall, 1) * max(across / wide, 1) <= MOST_REREADING:
        return source
    columns = min(math.ceil(across / wide) * wide, width)
    step = min(tall, max(tall * wide // columns // down, 1) * down)
    rows = math.ceil(down / step) * step
    copy = Copy(cleaning.attempt, source.shape, (step, wide), source.dtype)
    places = itertools.product(cut(height, rows), cut(width, columns))
    matrix.call([partial(copy.fill, View(source), [place]) for place in places])
    return copy.source


def clean_tiles(cleaning: Cleaning, places: list[tuple[slice, slice]]) -> list[Listing]:
    result, listings = StoredResult(cleaning.attempt.staging, source=cleaning.source), []
    for rows, columns in places:
        cleaning.attempt.check()
        cleaned = result.cleaning(rows, columns, bars="uncertainty" in cleaning.names)
        for name in cleaning.names:
            store(cleaning.attempt, cleaning.grid, name, getattr(cleaned, name), (rows, columns))
        if cleaning.listed:
            listings.append(Listing.of(cleaned.anomalies, cleaning.listed))
    return listings
