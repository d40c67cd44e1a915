"""Second opinions for single lines.

A row or column can settle on a few outliers, or on nothing, while the rest of the fit is right.
It then looks noisier than its neighbours. Such lines are solved again from scratch, and the new
answer is kept if it explains clearly more of the line.
"""

import numpy as np

from lrcore.blocks import Array, Block, Matrix, PerRow, Window, tiles
from lrcore.linalg import orthonormalise
from lrcore.robust.kernels import INLIERS, OBSERVED
from lrcore.robust.noise import SUSPECT_FACTOR, Noise, row_scales
from lrcore.robust.reweighting import by_consensus, by_l1, explained
from lrcore.robust.support import stuck
from lrcore.robust.sweeps import Factors, current_u, regauged
from lrcore.sampling import spread_out

COLUMN_WORK = 50_000_000
CONSENSUS_RANK = 8
CONSENSUS_ENTRIES = 300_000  # Longer lines hold enough inliers for the l1 solve.


def rescue(
    matrix: Matrix, factors: Factors, noise: Noise, totals: Array,
    random: np.random.Generator,
) -> tuple[Factors, Noise, int]:  # fmt: skip
    """Returns the factors and the noise with columns mended, and how many lines were mended."""
    height, width = matrix.shape
    picks = spread_out(height, max(1024, 20 * factors.rank), random)
    consensus = noise.share < 0.7 and height * width <= CONSENSUS_ENTRIES
    mended, picked = matrix.sum(rescue_rows, factors.v, factors.gauge, noise, picks, consensus)
    factors = factors._replace(gauge=np.eye(factors.rank))
    most = COLUMN_WORK // (len(picks) * factors.rank**2)
    suspects, doubted = _suspect_columns(noise, totals, most)
    if suspects.size:
        arguments = (picked.values, factors.v[suspects], doubted, noise.deviation, consensus)
        ((better, solved),) = matrix.map([Window(picks, suspects, _rescue_columns, arguments)])
        v, columns = factors.v.copy(), noise.columns.copy()
        v[suspects[better]], columns[suspects[better]] = solved[better], 1.5
        covariance = factors.covariance
        if covariance is not None:
            covariance = covariance.copy()
            covariance[suspects[better]] = 0
        factors = factors._replace(v=v, previous=v, covariance=covariance)
        noise = noise._replace(columns=columns)
        mended += int(better.sum())
    return factors, noise, mended


def rescue_rows(
    block: Block, v: Array, gauge: Array, noise: Noise, picks: Array, consensus: bool
) -> tuple[int, PerRow]:
    u, scales = current_u(block, gauge), row_scales(block, noise).copy()
    observed, inliers = block.state["totals"][:, [OBSERVED, INLIERS]].T
    poor = inliers < 0.7 * noise.share * observed
    doubted, basis = (scales > SUSPECT_FACTOR * noise.deviation) | poor, v / noise.columns[:, None]
    # A row's outliers can hold half of a direction only if so many entries have the leverage.
    most_held = np.sort(np.square(orthonormalise(basis)[0]).sum(axis=1))[::-1].cumsum()
    enough = most_held[(observed - inliers).astype(int).clip(0, len(v) - 1)] > observed / len(v) / 2
    short = np.flatnonzero(~doubted & enough & (_shortfall(inliers, observed, noise.share) > 0))
    for part in tiles(len(short), len(v), len(v.T)):
        rows = short[part]
        doubted[rows] = _stuck(block.data[rows] / noise.columns, basis, u[rows], scales[rows])
    suspects = mended = np.flatnonzero(doubted)
    if suspects.size:
        values = block.data[suspects] / noise.columns
        better, solved = _second_opinion(values, basis, u[suspects], noise.deviation, consensus)
        mended = suspects[better]
        u[mended], scales[mended] = solved[better], 1.5 * noise.deviation
    block.state.update(u=u, factors=scales / noise.deviation)
    del block.state["totals"]
    if "covariance" in block.state:
        block.state["covariance"] = regauged(block.state["covariance"], gauge)
        block.state["covariance"][mended] = 0
    own = picks[(picks >= block.rows.start) & (picks < block.rows.stop)]
    return len(mended), PerRow(u[own - block.rows.start])


def _shortfall(inliers: Array, observed: Array, usual: float) -> Array:
    """The share of inliers that each line lacks, beyond what chance would take."""
    count = np.maximum(observed, 1)
    lack = usual - inliers / count - 1.5 * np.sqrt(usual * abs(1 - usual) / count) - 0.005
    return np.asarray(lack * (observed > 0))


def _stuck(values: Array, basis: Array, coefficients: Array, scales: Array) -> Array:
    basis, root = orthonormalise(basis)
    return stuck(values, basis, coefficients @ root.T, scales)


def _suspect_columns(noise: Noise, totals: Array, most: int) -> tuple[Array, Array]:
    """The noisy ones, then those with most outliers; and which of these are beyond chance."""
    observed, inliers = totals[OBSERVED], totals[INLIERS]
    usual = float(np.quantile(inliers / np.maximum(observed, 1), 0.75))
    doubt = _shortfall(inliers, observed, usual)
    doubt[(noise.columns > SUSPECT_FACTOR) & (observed > 0)] = 1
    worst = np.argsort(-doubt, kind="stable")[: min(most, 512)]
    worst = np.sort(worst[doubt[worst] > 0])
    return worst, doubt[worst] > 0.015 + 3.5 * np.sqrt(usual * abs(1 - usual) / observed[worst])


def _rescue_columns(
    values: Array, u: Array, v: Array, doubted: Array, deviation: float, consensus: bool
) -> tuple[Array, Array]:
    values, better, v = np.ascontiguousarray(values.T), np.zeros(len(v), bool), v.copy()
    lines = np.flatnonzero(doubted | _stuck(values, u, v, np.full(len(v), deviation)))
    if lines.size:
        better[lines], v[lines] = _second_opinion(values[lines], u, v[lines], deviation, consensus)
    return better, v


def _second_opinion(
    values: Array, basis: Array, before: Array, deviation: float, consensus: bool
) -> tuple[Array, Array]:
    rank, observed = basis.shape[1], (~np.isnan(values)).sum(axis=1)
    solved = by_l1(values, basis, deviation, cooling=0.85).coefficients
    new = explained(values, basis, solved, deviation)
    if consensus and rank <= CONSENSUS_RANK:
        for line in np.flatnonzero((new < 0.5 * observed) & (observed > 2 * rank)):
            guess = by_consensus(values[line], basis, deviation)
            (score,) = explained(values[line], basis, guess[None], deviation)
            if score > new[line]:
                solved[line], new[line] = guess, score
    old = explained(values, basis, before, deviation)
    # Any `rank` entries can be met exactly, so a poor fit must gain well beyond that.
    luck = np.minimum(0.25 * old, rank + 0.01 * old)
    luck = np.where(old > 0.5 * observed, np.minimum(luck, 0.8 + 0.15 * rank), luck)
    return (new > old + luck) & (new > 2 * rank), solved
