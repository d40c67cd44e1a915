"""The rows that stand for a long matrix. They depend on its shape, its gaps and the seed alone."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Block, Matrix
from lrcore.engine.run import Run
from lrcore.engine.sampling import Picks, Survey, lottery, sample_height, survey

# A column that is observed in less than this share of the sample has more rows sought for it.
THIN_COLUMN = 1 / 16


class Sample(NamedTuple):
    rows: Array
    matrix: Matrix
    survey: Survey

    @classmethod
    def of(cls, matrix: Matrix, rows: Array, run: Run) -> "Sample":
        own = matrix.sample(rows)
        return cls(rows, own, survey(own, run.random(0)))


def draw(matrix: Matrix, run: Run) -> Sample:
    """One row from each of many equal stretches, so that no stretch of any length is missed."""
    (height, width), random = matrix.shape, run.random(30)
    count = sample_height(width)
    edges = np.arange(count + 1) * height // count
    rows = random.integers(edges[:-1], edges[1:])
    run.report("sample")
    own = matrix.sample(rows)
    if (seen := own.sum(count_step)).min() < THIN_COLUMN * count:
        arguments = seen, int(random.integers(1 << 62))
        more = run.once("sample: gaps", lambda: matrix.sum(thin_columns_step, *arguments).rows)
        if more.size:
            return Sample.of(matrix, np.union1d(rows, more), run)
    return Sample(rows, own, survey(own, run.random(0)))


def count_step(block: Block) -> Array:
    counts = (np.count_nonzero(~np.isnan(block.data[tile]), axis=0) for tile in block.tiles())
    return np.sum(list(counts), axis=0)


def thin_columns_step(block: Block, seen: Array, key: int) -> Picks:
    """Rows that observe a thin column. The less the sample has of it, the better their chance."""
    count = sample_height(len(seen))
    thin = np.flatnonzero(seen < THIN_COLUMN * count)
    rarest = np.concatenate(
        [
            np.where(np.isnan(block.data[tile, thin]), np.inf, seen[thin] + 1).min(axis=1)
            for tile in block.tiles()
        ]
    )
    own = np.flatnonzero(np.isfinite(rarest))
    rows = block.rows.start + own
    return Picks.of(rows, count // 2, rarest[own] * lottery(rows, key))
