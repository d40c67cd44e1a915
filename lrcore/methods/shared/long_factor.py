"""How u gets to the blocks when a method begins, and what comes back of it at the end.

The driver sends and fetches a short u whole. A long one is in the blocks already, and stays there:
the driver knows only the sample's rows of it.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Block, PerRow
from lrcore.methods.base import Problem

POOL = 4093  # Rows of a random start, which repeat along a long matrix.


class InBlocks(NamedTuple):
    """A long u, as the model's own times `turn`; or as the rows of `pool`, over and over."""

    turn: Array | None
    pool: Array


def first_u(problem: Problem, u: Array, from_model: bool) -> PerRow | InBlocks:
    """What a step is to be sent, for `own_rows` to make the block's rows of `u` from."""
    if not problem.long:
        return PerRow(u)
    model = problem.long.estimate.u
    if from_model:
        sizes = np.linalg.norm(model, axis=0) + 1e-300
        return InBlocks(np.linalg.lstsq(model / sizes, u, rcond=None)[0] / sizes[:, None], u[:0])
    return InBlocks(None, u[:POOL])


def own_rows(block: Block, u: Array | InBlocks) -> Array:
    if not isinstance(u, InBlocks):
        return u
    if u.turn is None:
        return u.pool[np.arange(block.rows.start, block.rows.stop) % len(u.pool)]
    return np.asarray(block.state["u"] @ u.turn)


def fetched_rows(problem: Problem) -> Array | None:
    """The rows of u that the driver is to have; None for all."""
    return problem.long.sample.rows if problem.long else None


def among(block: Block, u: Array, rows: Array | None) -> PerRow:
    if rows is None:
        return PerRow(u)
    first, last = np.searchsorted(rows, [block.rows.start, block.rows.stop])
    return PerRow(u[rows[first:last] - block.rows.start])


def take_u(block: Block, rows: Array | None) -> PerRow:
    """The last step of a method. It frees all the state that the check does not need."""
    u = block.state["u"]
    block.drop(*(name for name in block.state if rows is None or name not in ("u", "noise")))
    return among(block, u, rows)
