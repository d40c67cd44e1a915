"""Second opinions for single lines.

A row or column can settle on a few outliers, or on nothing, while the rest of the fit is right.
It then looks noisier than its neighbours. Such lines are solved again from scratch, and the new
answer is kept if it explains clearly more of the line.
"""

import numpy as np

from lrcore.blocks import Array, Block, Matrix, PerRow, Window
from lrcore.robust.kernels import INLIERS, OBSERVED
from lrcore.robust.noise import SUSPECT_FACTOR, Noise, row_scales
from lrcore.robust.regress import by_consensus, by_l1, explained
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
    suspects = _suspect_columns(noise, totals, COLUMN_WORK // (len(picks) * factors.rank**2))
    if suspects.size:
        arguments = (picked.values, factors.v[suspects], noise.deviation, consensus)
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
    suspects = mended = np.flatnonzero((scales > SUSPECT_FACTOR * noise.deviation) | poor)
    if suspects.size:
        values, basis = block.data[suspects] / noise.columns, v / noise.columns[:, None]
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


def _suspect_columns(noise: Noise, totals: Array, most: int) -> Array:
    """The noisy ones, then those with more outliers than chance gives, the worst first.

    A column can be wrong along one direction alone, and then loses only the rows that carry it.
    """
    shares = totals[INLIERS] / np.maximum(totals[OBSERVED], 1)
    usual = np.quantile(shares, 0.75)
    chance = np.sqrt(usual * (1 - usual) / np.maximum(totals[OBSERVED], 1))
    doubt = np.where(noise.columns > SUSPECT_FACTOR, 1, usual - shares - 5 * chance - 0.02)
    doubt[totals[OBSERVED] == 0] = 0
    worst = np.argsort(-doubt, kind="stable")[: min(most, 512)]
    return np.sort(worst[doubt[worst] > 0])


def _rescue_columns(
    values: Array, u: Array, v: Array, deviation: float, consensus: bool
) -> tuple[Array, Array]:
    return _second_opinion(np.ascontiguousarray(values.T), u, v, deviation, consensus)


def _second_opinion(
    values: Array, basis: Array, before: Array, deviation: float, consensus: bool
) -> tuple[Array, Array]:
    rank = basis.shape[1]
    solved = by_l1(values, basis, deviation, cooling=0.85).coefficients
    new = explained(values, basis, solved, deviation)
    if consensus and rank <= CONSENSUS_RANK:
        observed = (~np.isnan(values)).sum(axis=1)
        for line in np.flatnonzero((new < 0.5 * observed) & (observed > 2 * rank)):
            guess = by_consensus(values[line], basis, deviation)
            (score,) = explained(values[line], basis, guess[None], deviation)
            if score > new[line]:
                solved[line], new[line] = guess, score
    # Any `rank` entries can be met exactly, so a gain must go well beyond that.
    old = explained(values, basis, before, deviation)
    return (new > old + np.minimum(0.25 * old, rank + 0.03 * old)) & (new > 2 * rank), solved
