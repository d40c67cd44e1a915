"""Learns the noise from a pass's totals: a scale for each line, the tails, the outliers' chance."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.model.estimate import LIGHTEST_TAILS, Estimate, Noise, feature_moments, middle, rounding
from lrcore.model.kernels import (
    ENERGY,
    FOURTH,
    FREEDOM,
    MASS,
    OBSERVED,
    SCORE,
    SECOND,
    SOUND,
    STEP_SHARE,
)
from lrcore.model.priors import with_sizes

HEAVIEST_TAILS = 8.0
LEAST_CHANCE, MOST_CHANCE = 1e-4, 0.8
STEEPEST_FALL = 0.003  # Of a scale, in one sweep.
QUIETEST = 0.2  # Of the usual scale.
STARVED = 0.35  # A line that keeps less than this much of the usual share has too fine a scale.


def score_of(noise: Noise, rows: Array, columns: Array) -> float:
    """The mean log density of the entries, for each real number, in the data's units."""
    total = np.log(2) * rows[SCORE].sum() / noise.parts - rows[OBSERVED] @ np.log(noise.rows.scale)
    total -= columns[OBSERVED] @ np.log(noise.columns.scale)
    return float(total / max(rows[OBSERVED].sum(), 1))


def excess_of(observed: Array, outliers: Array) -> Array:
    """Each line's outliers, in standard errors above the count of a line that has few."""
    usual = middle(outliers / np.maximum(observed, 1), 0.3)
    return np.asarray((outliers - usual * observed) / np.sqrt(usual * (1 - usual) * observed + 1))


def relearned(noise: Noise, rows: Array, columns: Array, moved: float) -> Noise:
    """`moved` is how far the fit has gone since the totals were taken, in units of the noise."""
    share = rows[SOUND].sum() / max(rows[OBSERVED].sum(), 1)
    by_row, by_column = _scales(noise, 0, rows, share), _scales(noise, 1, columns, share)
    # The noise cannot be known to be less than the fit's last move.
    by_row = np.maximum(by_row, 0.3 * moved * noise.rows.scale)
    centre = noise.columns.typical(by_column)
    return noise._replace(
        rows=noise.rows._replace(scale=by_row * centre, mass=rows[MASS] + 1e-9),
        columns=noise.columns._replace(scale=by_column / centre, mass=columns[MASS] + 1e-9),
        chance=float(np.clip(1 - share, LEAST_CHANCE, MOST_CHANCE)),
        tails=_tails(noise, rows, columns),
    )


def _scales(noise: Noise, axis: int, totals: Array, share: float) -> Array:
    """Each line's scale, drawn towards the others' as far as chance explains their differences."""
    lines, others = (noise.columns, noise.rows) if axis else (noise.rows, noise.columns)
    step = noise.step * others.typical(others.step / others.scale)
    freedom = totals[FREEDOM] + 1e-3
    shown = np.maximum(totals[ENERGY] / freedom, STEEPEST_FALL**2)
    freedom *= noise.parts
    # The logarithm of a few squares falls short of their variance's.
    logs = np.log(shown) + 2 * np.log(lines.scale) + 1 / np.maximum(freedom, 1)
    scale = np.exp(pooled(logs, freedom * lines.varies, noise.alike) / 2)
    # A line that the fit has come to follow would seem ever quieter, and be followed ever more.
    scale = np.maximum(scale, 0.4 * lines.typical(scale / lines.scale) * lines.scale)

    # Nor may a few lines take nearly all the weight, whatever their units.
    varying = lines.varies > 0
    usual, share_of_size = (middle(one[varying], 0.7) for one in (scale, scale / lines.size))
    scale = np.maximum(scale, QUIETEST * np.minimum(usual, share_of_size * lines.size))
    # A line may seem quiet only because its values happen to round alike.
    if step and varying.any():
        overall = np.sqrt(np.mean(np.minimum(scale[varying], step) ** 2))
        scale = np.maximum(scale, np.minimum(overall, STEP_SHARE * step * lines.step))

    # A line that has shut out its own entries starts again from a wide scale.
    expected = share * totals[OBSERVED]
    least = np.minimum(STARVED * expected, expected - 4 * np.sqrt(expected * abs(1 - share)))
    reopened = np.maximum(
        4 * lines.scale, lines.size * others.typical(others.size / others.scale) / 3
    )
    return np.where(totals[SOUND] < least, reopened, scale)


def pooled(logs: Array, freedom: Array, alike: bool = False) -> Array:
    """Empirical Bayes for logarithms of variances; one that is far from the rest keeps its own."""
    known, error = (freedom > 0) | (not freedom.any()), error_of(freedom)
    centre = middle(logs[known])
    apart = logs[known] - centre
    reach = 4 * middle(np.abs(apart))
    apart = apart.clip(-reach, reach)  # Or a few wild lines would part all the rest.
    centre += apart.mean()
    between = max(apart.var() - middle(error[known]), 0.0) * (not alike)
    return drawn_together(logs, error, centre, between)


def error_of(freedom: Array) -> Array:
    """The variance, by chance, of the logarithm of a line's mean square."""
    return np.asarray(2.5 / (freedom + 1e-9) * (1 + 1 / (freedom + 1e-9)))


def drawn_together(logs: Array, error: Array, centre: float, between: float) -> Array:
    apart = logs - centre
    own = np.maximum(between / (between + error), 1 - 9 * error / (apart**2 + 1e-30))
    return np.asarray(centre + own * apart)


def _tails(noise: Noise, rows: Array, columns: Array) -> float:
    """A step towards the degrees of freedom whose kurtosis, once weighted, is the residuals'."""
    second, fourth = (rows[k] @ noise.rows.varies for k in (SECOND, FOURTH))
    count = (rows[SOUND] @ noise.rows.varies) * (columns[SOUND] @ noise.columns.varies)
    if not fourth > 0:
        return noise.tails
    normal = 1 + 2 / noise.parts
    expected = normal * (noise.tails + 1) / (noise.tails + normal)
    excess = count / columns[SOUND].sum() * fourth / second**2 - expected
    return float(
        1 / np.clip(1 / noise.tails + excess / normal, 1 / LIGHTEST_TAILS, 1 / HEAVIEST_TAILS)
    )


def settled_in(fit: Estimate, dtype: np.dtype) -> Estimate:
    """Bring the parts of the noise that follow from the factors up to date."""
    levels, variances = feature_moments(fit)
    noise = _above_rounding(fit, np.sqrt(levels + variances), dtype)
    return with_sizes(fit._replace(noise=noise), variances)


def _above_rounding(fit: Estimate, of_features: Array, dtype: np.dtype) -> Noise:
    """No scale is finer than the rounding of its line's values, which are of that size."""
    noise = fit.noise
    samples, features = (noise.columns, noise.rows) if noise.turned else (noise.rows, noise.columns)
    largest = of_features.max(initial=0) or noise.magnitude
    of_features = np.maximum(of_features, 1e-9 * largest if fit.rank else largest)
    floors = rounding(dtype) * of_features
    least = features.typical(floors / features.scale)
    exact = least > 0.7 * samples.typical(samples.scale)
    usual = samples.typical(samples.scale)
    samples = samples._replace(scale=np.maximum(samples.scale, least))
    raised = samples.typical(samples.scale)
    features = features._replace(scale=np.maximum(features.scale * usual, floors) / raised)
    rows, columns = (features, samples) if noise.turned else (samples, features)
    centre = columns.typical(columns.scale)
    return noise._replace(
        rows=rows._replace(scale=rows.scale * centre),
        columns=columns._replace(scale=columns.scale / centre),
        exact=bool(exact),
    )
