"""A second start for the lines that have settled on too few of their entries.

Where only some entries carry a component, a line can take all of those for outliers and fit the
rest. No small step leads out of that, but its least absolute residuals have only one optimum.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.engine.compiled import frozen
from lrcore.engine.factors import in_shares
from lrcore.engine.quantiles import row_quantiles
from lrcore.model.estimate import POOR, Estimate, noise_shares, relative_noise
from lrcore.model.reweighting import L1_STEPS, LEAST_ODDS, by_vote, cost_of, least_absolute
from lrcore.model.support import (
    CHEAP_RANK,
    MOST_RANK,
    are_stuck,
    carriers,
    leverages,
)
from lrcore.model.sweep import COHERENT, THIN
from lrcore.search.descent import Descent
from lrcore.search.settings import MANY

LINES = 1024  # Of each kind, at a time.
UNUSUAL = 2.5  # Standard errors of a line's count of outliers.


class Suspects(NamedTuple):
    coefficients: Array
    scales: Array
    relative: Array  # Their noise over the usual.


def is_hard(fit: Estimate) -> bool:
    """Whether lines get stuck often, or one that does would stand out."""
    return fit.noise.exact or fit.density < THIN or fit.noise.chance > MANY


def restarted(matrix: Matrix, state: Descent, random: np.random.Generator) -> Estimate | None:
    """None if no line gains."""
    fit, gained = state.fit, False
    if matrix.entries is not None or not 0 < fit.rank <= MOST_RANK:
        return None
    # A line's solve grows as the rank squared, and the worst lines gain the most.
    most = LINES if is_hard(fit) else int(LINES * min(CHEAP_RANK / fit.rank, 1) ** 2)
    factors, sides = [fit.u, fit.v], [fit.noise.rows, fit.noise.columns]
    for axis, relative in enumerate(relative_noise(fit.noise)):
        # Amid many outliers, a line can take all of its own for noise.
        shares = noise_shares(sides[axis], sides[1 - axis])
        if fit.noise.chance > MANY and (wide := (relative > POOR) & (shares > 0.6)).any():
            narrower = sides[axis].scale * np.where(wide, 0.25 / np.maximum(shares, 1), 1)
            sides[axis], gained = sides[axis]._replace(scale=narrower), True
        across = sides[1 - axis].scale
        basis = factors[1 - axis] / across[:, None]
        suspicion = np.maximum(state.excess[axis] / UNUSUAL, relative / POOR)
        # Where a few entries carry a component, losing them does not show in a line's count.
        if fit.rank <= CHEAP_RANK and leverages(factors[1 - axis]).max() > COHERENT:
            suspicion += 2
        worst = np.argsort(-suspicion, kind="stable")[:most]
        if not (chosen := np.sort(worst[suspicion[worst] > 1])).size:
            continue
        own, lines = factors[axis].copy(), sides[axis]
        scale = lines.scale.copy()
        suspects = Suspects(own[chosen], scale[chosen], relative[chosen])
        picks = carriers(basis, random)
        rows, columns = (picks, chosen) if axis else (chosen, picks)
        arguments = axis, suspects, basis[picks], across[picks]
        ((better, coefficients, scales),) = matrix.map([Window(rows, columns, refit, arguments)])
        own[chosen[better]], scale[chosen[better]] = coefficients, scales
        factors[axis], sides[axis] = own, lines._replace(scale=scale)
        gained |= bool(better.size)
    noise = fit.noise._replace(rows=sides[0], columns=sides[1])
    return fit._replace(u=factors[0], v=factors[1], noise=noise) if gained else None


def refit(
    values: Array, axis: int, lines: Suspects, basis: Array, across: Array
) -> tuple[Array, Array, Array]:
    """Which lines gain; their new coefficients; and a scale that lets their entries back in."""
    values = np.ascontiguousarray((values.T if axis else values) / across)
    stuck = are_stuck(values, basis, lines.coefficients, lines.scales)
    tried = np.flatnonzero(stuck | (lines.relative > POOR))
    values, (old, scales, relative) = values[tried], (field[tried] for field in lines)
    if not tried.size:
        return tried, old, scales
    usual = scales / np.maximum(relative, 1)

    def solved(own: slice) -> Array:
        start = least_absolute(values[own], basis, float(usual.min()))
        return by_vote(values[own], basis, start, usual[own, None])

    new = np.vstack(in_shares(solved, len(values), L1_STEPS * values.size * basis.shape[1] ** 2))
    before, after = (np.abs(values - one @ basis.T) / scales[:, None] for one in (old, new))
    # A fit with many unknowns can reach a few outliers by chance, and is then wild.
    better = cost_of(before) - cost_of(after) > LEAST_ODDS + basis.shape[1] / 10
    core = 2 * row_quantiles(frozen(after), 0.4, basis.shape[1], 256)
    better |= (core < 1 / 3) & (relative > POOR)  # Its noise was only misfit.
    factors = np.maximum(core, np.minimum(1 / relative, 1))
    return tried[better], new[better], (factors * scales)[better]
