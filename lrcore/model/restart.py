"""A second start for the lines that have settled on too few of their entries.

Where only some entries carry a component, a line can take all of those for outliers and fit the
rest. No small step leads out of that, but its least absolute residuals have only one optimum.
"""

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.engine.compiled import frozen
from lrcore.engine.linalg import orthonormalise, triangular_inverse, unpack
from lrcore.engine.sampling import spread_out
from lrcore.model.estimate import Estimate, blur_of, lags_of
from lrcore.model.reweighting import least_absolute, row_quantiles
from lrcore.model.support import CHEAP_RANK, MOST_RANK, Grams, StuckTest

LINES = 1024  # Of each kind, at a time.
ENTRIES = 1024  # Of each line.
LAGGING = 4.0  # A line this much noisier than the rest may not have been fitted.
LEADING = 15.0  # Times the mean leverage.
VOTERS = 12
UNUSUAL = 2.5  # Standard errors of a line's count of outliers.


def restarted(
    matrix: Matrix, fit: Estimate, excess: tuple[Array, ...], random: np.random.Generator
) -> Estimate | None:
    """`excess` is each row's and column's count of outliers, standardised. None if none gains."""
    factors, sides, gained = [fit.u, fit.v], [fit.noise.rows, fit.noise.columns], False
    for axis in (0, 1) if fit.rank else ():
        lines, blur = sides[axis], blur_of(sides[axis], sides[1 - axis])
        lag = lags_of(fit.noise)[axis]
        if (wide := (lag > LAGGING) & (blur > 0.6)).any():
            narrower = lines.scale * np.where(wide, 0.25 / np.maximum(blur, 1), 1)
            sides[axis], gained = lines._replace(scale=narrower), True
        leverage = leverages(factors[axis] / lines.scale[:, None])
        suspicion = np.max([excess[axis] / UNUSUAL, lag / LAGGING, leverage / LEADING], axis=0)
        # Where a few entries carry a component, losing them does not show in a line's count.
        if fit.rank <= CHEAP_RANK and leverages(factors[1 - axis]).max() > 2 * LEADING:
            suspicion += 2
        worst = np.argsort(-suspicion, kind="stable")[:LINES]
        chosen = np.sort(worst[suspicion[worst] > 1])
        coarse = fit.noise.step > 2 * fit.noise.deviation
        if matrix.entries is not None or fit.rank > MOST_RANK or coarse or not chosen.size:
            continue
        picks = carriers(factors[1 - axis] / sides[1 - axis].scale[:, None], random)
        own, basis, scale = factors[axis].copy(), factors[1 - axis][picks], sides[axis].scale.copy()
        lined = own[chosen], scale[chosen], lag[chosen], basis, sides[1 - axis].scale[picks]
        rows, columns = (picks, chosen) if axis else (chosen, picks)
        window = Window(rows, columns, restart_lines, (axis, *lined))
        ((better, coefficients, scales),) = matrix.map([window])
        own[chosen[better]], scale[chosen[better]] = coefficients, scales
        factors[axis], sides[axis] = own, sides[axis]._replace(scale=scale)
        gained |= bool(better.size)
    noise = fit.noise._replace(rows=sides[0], columns=sides[1])
    return fit._replace(u=factors[0], v=factors[1], noise=noise) if gained else None


def leverages(factor: Array) -> Array:
    """Of each line, over their mean."""
    return np.asarray(
        np.square(orthonormalise(factor)[0]).sum(axis=1) * len(factor) / factor.shape[1]
    )


def carriers(factor: Array, random: np.random.Generator) -> Array:
    """Some lines from all over, and those that hold much more than their share of the factor."""
    leverage = leverages(factor)
    leading = np.argsort(-leverage, kind="stable")[: ENTRIES // 4]
    return np.union1d(spread_out(len(factor), ENTRIES, random), leading[leverage[leading] > 5])


def restart_lines(
    values: Array, axis: int, own: Array, scales: Array, lag: Array, basis: Array, across: Array
) -> tuple[Array, Array, Array]:
    """Which lines gain; their new coefficients; and a scale that lets their entries back in."""
    values = np.ascontiguousarray((values.T if axis else values) / across)
    basis = basis / across[:, None]
    tried = np.flatnonzero((lag > LAGGING) | StuckTest(basis)(values, own, scales))
    if not tried.size:
        return tried, own[tried], scales[tried]
    values, scales, lag = values[tried], scales[tried, None], lag[tried]
    found = least_absolute(values, basis, float((scales[:, 0] / np.maximum(lag, 1)).min()))
    found = _by_vote(values, basis, found, scales / np.maximum(lag, 1)[:, None])
    before, after = (np.abs(values - one @ basis.T) / scales for one in (own[tried], found))
    core = 2 * row_quantiles(frozen(after), 0.4, basis.shape[1], 256)
    better = _cost(before) - _cost(after) > 3
    better |= (core < 1 / 3) & (lag > LAGGING)
    regained = np.where((before > 4) & (after < before / 3), after, 0)
    opened = regained.sum(axis=1) / np.maximum((regained > 0).sum(axis=1), 1)
    factors = np.maximum(np.maximum(opened, core), np.minimum(1 / lag, 1))
    return tried[better], found[better], (factors * scales[:, 0])[better]


def _by_vote(values: Array, basis: Array, found: Array, scales: Array) -> Array:
    """Along the component that a line's outliers hold most of, let each of its main entries
    propose a value. Least absolute residuals can be outvoted where those entries are few."""
    white, root = orthonormalise(basis)
    residuals = (values - found @ basis.T) / scales
    lost = unpack(Grams(white).of(1.0 * (np.abs(residuals) > 4)), basis.shape[1])
    directions = np.linalg.eigh(lost)[1][:, :, -1]
    loads, lines = directions @ white.T, np.arange(len(values))
    steps, costs = np.zeros(len(values)), _cost(residuals) - 3
    for voter in np.argsort(-np.abs(loads) * (values == values), axis=1)[:, :VOTERS].T:
        step = np.nan_to_num(residuals[lines, voter] / (loads[lines, voter] + 1e-30))
        cost = _cost(residuals - step[:, None] * loads)
        steps, costs = np.where(cost < costs, step, steps), np.minimum(cost, costs)
    return np.asarray(found + (scales * steps[:, None] * directions) @ triangular_inverse(root).T)


def _cost(residuals: Array) -> Array:
    """Of each line, in units of its noise. One gross miss is as bad as another."""
    return np.asarray(np.nansum(np.log(4 + np.minimum(np.abs(residuals), 1e4) ** 2), axis=1) / 2)
