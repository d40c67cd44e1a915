"""How the noise is led down while the rank grows. Left alone, it can settle too high or too low."""

import numpy as np

from lrcore.model.estimate import Estimate, blur_of, lags_of
from lrcore.model.priors import with_sizes

FIRST_CHANCE, FIRST_TAILS = 0.15, 7.0
WIDEST_GAP = 200.0  # Between the noise of most lines and that of the worst.
NARROWED_CHANCE = 0.7
COOLING = 0.96


def wary(fit: Estimate) -> Estimate:
    """Outliers can hide among the components that are missing, so they are not taken to be rare."""
    return fit.with_noise(tails=FIRST_TAILS, chance=max(fit.noise.chance, FIRST_CHANCE))


def held(fit: Estimate) -> Estimate:
    """The noise falls neither below the data's steps, nor so far below that of a few lines that a
    component of theirs would be lost to rounding."""
    noise, sides = fit.noise, [fit.noise.rows, fit.noise.columns]
    clarity = 1 / noise.rows.typical(blur_of(*sides))
    for axis, lag in enumerate(lags_of(noise._replace(exact=False))):
        if (worst := min(np.sort(lag)[-2:][0], clarity)) > WIDEST_GAP:
            raised = sides[axis].scale * np.maximum(worst / WIDEST_GAP / np.maximum(lag, 1), 1)
            sides[axis] = sides[axis]._replace(scale=raised)
    rows, columns = sides
    features, usual = sides[not noise.turned], columns.typical(columns.scale)
    deviation = rows.typical(rows.scale) * usual
    coarser = max(0.25 * noise.step * features.typical(features.step) / deviation, 1)
    return fit.with_noise(
        rows=rows._replace(scale=rows.scale * usual * coarser),
        columns=columns._replace(scale=columns.scale / usual),
        exact=noise.exact and deviation * coarser < 1.5 * noise.deviation,
    )


def is_loud(fit: Estimate) -> bool:
    """Whether the noise is so wide that it may be many outliers in disguise."""
    rows, columns = fit.noise.rows, fit.noise.columns
    return rows.typical(blur_of(rows, columns)) > 0.5 and fit.noise.deviation > 4 * fit.noise.step


def narrowed(fit: Estimate) -> Estimate:
    """The guess that it is. The fit is then `cooled` for some sweeps."""
    return with_sizes(_scaled(fit, 0.3).with_noise(chance=NARROWED_CHANCE, insistent=True))


def cooled(fit: Estimate, before: Estimate) -> Estimate:
    return _scaled(fit, min(COOLING * before.noise.deviation / fit.noise.deviation, 1))


def _scaled(fit: Estimate, factor: float) -> Estimate:
    return fit.with_noise(rows=fit.noise.rows._replace(scale=fit.noise.rows.scale * factor))
