"""The rows and the columns that samples are drawn from, read in one pass and kept in small files.

A sample from all over a matrix touches nearly all its chunks, and a job draws half a dozen.
"""

from dataclasses import dataclass, replace

import numpy as np

from lrcore.engine.blocks import Array, Index, cut
from lrcore.engine.run import check_interruption
from lrcore.engine.sampling import BAND_WIDTH, BANDS, POOL, is_long, pool_of
from lrcore.engine.sources import View, indices, take
from workers.clusters.session import Session
from workers.storage.workspace import Attempt

SLAB = 1 << 13  # Columns to a file of sampled rows.


def is_worthwhile(view: View) -> bool:
    dense, long = view.stored_entries is None, is_long(view.shape, view.entries)
    return dense and not long and min(view.shape) >= 8 * POOL


def with_samples_kept(session: Session, view: View, groups: list[list[slice]]) -> View:
    kept = KeptSamples(replace(view, units=None), groups[0][0].stop, session.attempt)
    session.run([session.task("sample", kept.store, spans) for spans in groups])
    return View(kept, units=view.units)


@dataclass(frozen=True)
class KeptSamples:
    """A source that answers from those files where it can."""

    view: View
    block_rows: int
    attempt: Attempt
    entries = stored_entries = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.view.shape

    @property
    def dtype(self) -> np.dtype:
        return self.view.dtype

    def store(self, spans: list[slice]) -> None:
        (rows, columns), everything = map(pool_of, self.shape), slice(0, self.shape[1])
        for span in spans:
            check_interruption()
            own = rows[(rows >= span.start) & (rows < span.stop)]
            if self.shape[1] <= 3 * BANDS * BAND_WIDTH:
                block = self.view.read(span, everything)
                across, down = block[own - span.start], block.take(columns, axis=1)
            else:  # The columns lie in few of the chunks.
                across, down = (
                    own.size and self.view.read(own, everything),
                    self.view.read(span, columns),
                )
            self.attempt.put(f"columns-{span.start}", down)
            for slab in cut(self.shape[1] if own.size else 0, SLAB):
                self.attempt.put(f"rows-{span.start}-{slab.start}", across[:, slab])

    def read(self, rows: Index, columns: Index) -> Array:
        pools = [pool_of(length) for length in self.shape]
        in_rows, in_columns = (
            not isinstance(index, slice) and np.isin(index, pool).all()
            for index, pool in zip((rows, columns), pools, strict=True)
        )
        if not (in_rows or in_columns):
            return np.asarray(self.view.read(rows, columns))
        across, bands = indices(columns, self.shape[1]), []
        for start, own in _grouped(indices(rows, self.shape[0]), self.block_rows):
            if in_rows:
                at = np.searchsorted(pools[0], own) - np.searchsorted(pools[0], start)
                slabs = _grouped(across, SLAB)
                parts = [
                    take(self.attempt.get(f"rows-{start}-{left}"), at, some - left)
                    for left, some in slabs
                ]
                bands.append(np.hstack(parts))
            else:
                stored = self.attempt.get(f"columns-{start}")
                bands.append(take(stored, own - start, np.searchsorted(pools[1], across)))
        return np.vstack(bands)


def _grouped(picks: Array, step: int) -> list[tuple[int, Array]]:
    """By the multiple of `step` that they follow."""
    parts = np.split(picks, np.flatnonzero(np.diff(picks // step)) + 1)
    return [(int(part[0]) // step * step, part) for part in parts]
