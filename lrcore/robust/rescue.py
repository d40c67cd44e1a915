"""Second opinions for single lines.

A row or column can settle on a few outliers, or on nothing, while the rest of the fit is right.
It then looks noisier than its neighbours, or has more outliers. Such lines are solved again from
scratch, and the new answer is kept if it explains clearly more of the line.
"""

from typing import NamedTuple

import numpy as np

from lrcore.blocks import Array, Block, Matrix, PerRow, Window, tiles
from lrcore.linalg import inverse, orthonormalise
from lrcore.robust.ghosts import without_ghosts
from lrcore.robust.kernels import INLIERS, OBSERVED
from lrcore.robust.noise import SUSPECT_FACTOR, Noise, row_scales
from lrcore.robust.reweighting import by_consensus, by_l1, explained
from lrcore.robust.support import StuckTest
from lrcore.robust.sweeps import Factors, current_u, regauged
from lrcore.sampling import spread_out

COLUMN_WORK = 50_000_000
CONSENSUS_RANK = 8
CONSENSUS_ENTRIES = 300_000  # Longer lines hold enough inliers for the l1 solve.
SAMPLE_SIDE = 384
GROSS = 8.0  # Times the usual window. Real data has many lines that miss a direction narrowly.


class Judge(NamedTuple):
    """How two fits of a line are compared."""

    deviation: float
    doubt: Array  # The covariance of the basis' rows, in units of the noise.
    consensus: bool  # Whether to try random draws as well.


class Opinion(NamedTuple):
    better: Array
    coefficients: Array
    factors: Array  # Of the noise, to go on with.


def rescue(
    matrix: Matrix, factors: Factors, noise: Noise, totals: Array,
    random: np.random.Generator, grown: bool,
) -> tuple[Factors, Noise, bool]:  # fmt: skip
    """Returns the factors and the noise with columns mended, and whether to go round again.

    Until the rank is fully `grown`, a sound direction may yet look like a ghost.
    """
    height, width = matrix.shape
    picks = spread_out(height, max(1024, 20 * factors.rank), random)
    consensus = noise.share < 0.7 and height * width <= CONSENSUS_ENTRIES
    judge = Judge(noise.deviation, inverse(factors.u_moment * height * noise.density), consensus)
    mended, tried, picked = matrix.sum(rescue_rows, factors.v, factors.gauge, noise, picks, judge)
    factors = factors._replace(gauge=np.eye(factors.rank))
    if grown and (fewer := without_ghosts(matrix, factors, noise, picks, picked.values, random)):
        return fewer, noise, True
    sticky = StuckTest(picked.values).narrow
    most = COLUMN_WORK * (20 if sticky else 1) // (len(picks) * factors.rank**2)
    suspects, doubted = _suspect_columns(noise, totals, most, sticky)
    if suspects.size:
        white = factors.v / noise.columns[:, None]
        judge = judge._replace(doubt=inverse(white.T @ white * noise.density))
        arguments = (picked.values, factors.v[suspects], doubted, judge)
        (opinion,) = matrix.map([Window(picks, suspects, _rescue_columns, arguments)])
        lines, v, columns = suspects[opinion.better], factors.v.copy(), noise.columns.copy()
        v[lines], columns[lines] = opinion.coefficients, opinion.factors
        covariance = factors.covariance
        if covariance is not None:
            covariance = covariance.copy()
            covariance[lines] = 0
        factors = factors._replace(v=v, previous=v, covariance=covariance)
        noise = noise._replace(columns=columns)
        mended += len(lines)
    return factors, noise, mended > 0.05 * (tried + doubted.sum())


def rescue_rows(
    block: Block, v: Array, gauge: Array, noise: Noise, picks: Array, judge: Judge
) -> tuple[int, int, PerRow]:
    """Returns how many rows were mended and how many tried, and u at the picked rows."""
    u, scales = current_u(block, gauge), row_scales(block, noise).copy()
    observed, inliers = block.state["totals"][:, [OBSERVED, INLIERS]].T
    poor = inliers < 0.7 * noise.share * observed
    doubted, basis = (scales > SUSPECT_FACTOR * noise.deviation) | poor, v / noise.columns[:, None]
    # A row's outliers can hold half of a direction only if so many entries have the leverage.
    most_held = np.sort(np.square(orthonormalise(basis)[0]).sum(axis=1))[::-1].cumsum()
    enough = most_held[(observed - inliers).astype(int).clip(0, len(v) - 1)] > observed / len(v) / 2
    stuck = StuckTest(basis)
    lacking = stuck.narrow or _shortfall(inliers, observed, noise.share) > 0
    short = np.flatnonzero(~doubted & enough & lacking)
    for part in tiles(len(short), len(v), len(v.T)):
        rows = short[part]
        doubted[rows] = stuck(block.data[rows] / noise.columns, u[rows], scales[rows])
    suspects = mended = np.flatnonzero(doubted)
    if suspects.size:
        opinion = _second_opinion(block.data[suspects] / noise.columns, basis, u[suspects], judge)
        mended = suspects[opinion.better]
        u[mended], scales[mended] = opinion.coefficients, opinion.factors * noise.deviation
    block.state.update(u=u, factors=scales / noise.deviation)
    del block.state["totals"]
    if "covariance" in block.state:
        block.state["covariance"] = regauged(block.state["covariance"], gauge)
        block.state["covariance"][mended] = 0
    return len(mended), len(suspects), pick_rows(block, np.eye(len(v.T)), picks)


def stuck_share(
    matrix: Matrix, factors: Factors, noise: Noise, random: np.random.Generator
) -> float:
    """Of the rows or of the columns, the share that is far off along some direction."""
    rows, columns = (spread_out(length, SAMPLE_SIDE, random) for length in matrix.shape)
    u = matrix.sum(pick_rows, factors.gauge, rows).values
    arguments = (u, factors.v[columns], noise.deviation * noise.columns[columns])
    return float(matrix.map([Window(rows, columns, _stuck_share, arguments)])[0])


def pick_rows(block: Block, gauge: Array, picks: Array) -> PerRow:
    own = picks[(picks >= block.rows.start) & (picks < block.rows.stop)]
    return PerRow(block.state["u"][own - block.rows.start] @ gauge)


def _stuck_share(values: Array, u: Array, v: Array, scales: Array) -> float:
    values, v = values / scales, v / scales[:, None]
    rows = StuckTest(v)(values, u, GROSS)
    columns = StuckTest(u)(np.ascontiguousarray(values.T), v, GROSS)
    return float(max(lines.mean() * (lines.sum() >= 8) for lines in (rows, columns)))


def _shortfall(inliers: Array, observed: Array, usual: float) -> Array:
    """The share of inliers that each line lacks, beyond what chance would take."""
    count = np.maximum(observed, 1)
    lack = usual - inliers / count - 1.5 * np.sqrt(usual * abs(1 - usual) / count) - 0.005
    return np.asarray(lack * (observed > 0))


def _suspect_columns(noise: Noise, totals: Array, most: int, sticky: bool) -> tuple[Array, Array]:
    """The noisy ones, then those with most outliers; and which of these are beyond chance."""
    observed, inliers = totals[OBSERVED], totals[INLIERS]
    usual = float(np.quantile(inliers / np.maximum(observed, 1), 0.75))
    doubt = _shortfall(inliers, observed, usual)
    doubt[(noise.columns > SUSPECT_FACTOR) & (observed > 0)] = 1
    worst = np.argsort(-doubt, kind="stable")[: min(most, 512)]
    worst = np.sort(worst[(doubt[worst] > 0) | (sticky & (observed[worst] > 0))])
    return worst, doubt[worst] > 0.015 + 3.5 * np.sqrt(usual * abs(1 - usual) / observed[worst])


def _rescue_columns(values: Array, u: Array, v: Array, doubted: Array, judge: Judge) -> Opinion:
    values = np.ascontiguousarray(values.T)
    lines = np.flatnonzero(doubted | StuckTest(u)(values, v, judge.deviation))
    if not lines.size:
        return Opinion(lines, v[lines], np.ones(0))
    opinion = _second_opinion(values[lines], u, v[lines], judge)
    return opinion._replace(better=lines[opinion.better])


def _second_opinion(values: Array, basis: Array, before: Array, judge: Judge) -> Opinion:
    rank, observed, deviation = basis.shape[1], (~np.isnan(values)).sum(axis=1), judge.deviation
    solved = by_l1(values, basis, deviation, cooling=0.85).coefficients
    if judge.consensus and rank <= CONSENSUS_RANK:
        new = explained(values, basis, solved, deviation)
        for line in np.flatnonzero((new < 0.5 * observed) & (observed > 2 * rank)):
            guess = by_consensus(values[line], basis, deviation)
            if explained(values[line], basis, guess[None], deviation)[0] > new[line]:
                solved[line] = guess
    # A line that is large beside the others magnifies the errors of the basis that they fixed.
    factors = np.sqrt(1 + np.einsum("ij,ij->i", solved @ judge.doubt, solved).clip(0, 900))
    old, new = (explained(values, basis, one, deviation * factors) for one in (before, solved))
    # Any `rank` entries can be met exactly, so a poor fit must gain well beyond that.
    luck = np.minimum(0.25 * old, rank + 0.01 * old)
    luck = np.where(old > 0.5 * observed, np.minimum(luck, 0.8 + 0.15 * rank), luck)
    better = np.flatnonzero((new > old + luck) & (new > 2 * rank))
    return Opinion(better, solved[better], 1.5 * factors[better])
