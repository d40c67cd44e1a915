"""Row-by-row work in proportion to the observed entries, for dense and sparse blocks alike."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, Block, PerRow, cut
from lrcore.engine.compiled import kernel
from lrcore.engine.linalg import entries_of, singular_form, solve_packed
from lrcore.engine.run import Advance
from lrcore.methods.base import Problem
from lrcore.model.tiles import compressed_rows

FADE = 0.8
LEAST_RIDGE = 0.1
SWEEPS = 24


class Pair(NamedTuple):
    u: Array
    v: Array
    cost: float = np.inf


def observed_rows(block: Block) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Tiles as (rows, where each row starts, columns, values)."""
    data = block.data
    if sparse.issparse(data):
        for tile in cut(block.height, 4096):
            starts = data.indptr[tile.start : tile.stop + 1].astype(np.int64)
            span = slice(starts[0], starts[-1])
            columns = data.indices[span].astype(np.int64)
            yield tile, starts - starts[0], columns, data.data[span].astype(np.float64)
    else:
        for tile in block.tiles():
            starts, columns, values = compressed_rows(data[tile])
            yield tile, starts, columns, values.astype(np.float64, copy=False)


def reweighted_start(problem: Problem, rank: int) -> Pair:
    """Minimise the l1 cost by reweighting, under a ridge that fades.

    The ridge starts near the spectral norm of a matrix of random signs, where only real structure
    survives it.
    """
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    height, width = matrix.shape
    observed = matrix.entries or height * width
    first_ridge = 0.6 * (np.sqrt(observed / height) + np.sqrt(observed / width))

    def advance(pair: Pair, iteration: int) -> Advance:
        u, v, ridge = pair.u, pair.v, max(first_ridge * FADE**iteration, LEAST_RIDGE)
        residual = survey.values - entries_of(u, v, survey.rows, survey.columns)
        smooth = max(0.5 * float(np.median(np.abs(residual))), 1e-9 * survey.magnitude)
        u = matrix.sum(reweigh_step, PerRow(u), v, ridge, smooth).values
        v = matrix.transposed().sum(reweigh_step, PerRow(v), u, ridge, smooth).values
        left, s, right = singular_form(u, v)
        root = np.sqrt(np.maximum(s, 1e-4 * s[0]))  # A direction at 0 could never grow back.
        done = iteration + 1 == SWEEPS
        return Advance(Pair(left * root, np.ascontiguousarray(right.T * root)), smooth, done)

    v = np.sqrt(survey.magnitude) * run.random(8).normal(size=(width, rank))
    return run.loop("l1 start", Pair(np.zeros((height, rank)), v), advance, SWEEPS)


def reweigh_step(block: Block, own: Array, other: Array, ridge: float, smooth: float) -> PerRow:
    solved = np.empty(own.shape)
    for tile, *entries in observed_rows(block):
        grams, sides = _normal_equations(*entries, own[tile], other, ridge, smooth)
        solved[tile] = solve_packed(grams, sides)
    return PerRow(solved)


@kernel
def gather(
    starts: Array,
    columns: Array,
    values: Array,
    i: int,
    own: Array,
    other: Array,
    basis: Array,
    residual: Array,
) -> int:
    """Fill `basis` and `residual` for row i, and return how many entries it has."""
    for n in range(starts[i + 1] - starts[i]):
        row, fit = other[columns[starts[i] + n]], 0.0
        for k in range(len(own)):
            basis[k, n] = row[k]
            fit += own[k] * row[k]
        residual[n] = values[starts[i] + n] - fit
    return int(starts[i + 1] - starts[i])


@kernel
def _normal_equations(
    starts: Array,
    columns: Array,
    values: Array,
    own: Array,
    other: Array,
    ridge: float,
    smooth: float,
) -> tuple[Array, Array]:
    rank, longest = own.shape[1], np.diff(starts).max()
    grams, sides = np.empty((len(own), rank * (rank + 1) // 2)), np.empty(own.shape)
    basis, weights, weighted = np.empty((rank, longest)), np.empty(longest), np.empty(longest)
    for i in range(len(own)):
        count, at = gather(starts, columns, values, i, own[i], other, basis, weights), 0
        for n in range(count):
            weights[n] = 1 / max(abs(weights[n]), smooth)
        for k in range(rank):
            side = 0.0
            for n in range(count):
                weighted[n] = weights[n] * basis[k, n]
                side += weighted[n] * values[starts[i] + n]
            sides[i, k] = side
            for j in range(k + 1):
                total = ridge if j == k else 0.0
                for n in range(count):
                    total += weighted[n] * basis[j, n]
                grams[i, at] = total
                at += 1
    return grams, sides
