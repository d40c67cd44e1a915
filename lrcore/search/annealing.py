"""How the noise is led down while the rank grows. Left alone, it can settle too high."""

from lrcore.model.estimate import Estimate, noise_shares
from lrcore.model.priors import with_sizes

FIRST_CHANCE, FIRST_TAILS = 0.15, 7.0
NARROWED_CHANCE, NARROWED_SCALE = 0.7, 0.3
COOLING_RATE = 0.96


def widened(fit: Estimate) -> Estimate:
    """Outliers can hide among the components that are missing, so they are not taken to be rare."""
    return fit.with_noise(tails=FIRST_TAILS, chance=max(fit.noise.chance, FIRST_CHANCE))


def is_mostly_noise(fit: Estimate) -> bool:
    """Whether the noise is as wide as the signal, and so may be many outliers in disguise."""
    rows, columns = fit.noise.rows, fit.noise.columns
    wide = rows.typical(noise_shares(rows, columns)) > 0.5
    return wide and fit.noise.deviation > 4 * fit.noise.step


def narrowed(fit: Estimate) -> Estimate:
    """The guess that it is. The fit is then `cooled` for some sweeps."""
    fit = fit.with_noise(chance=NARROWED_CHANCE, unshrunk=True)
    return with_sizes(_scaled(fit, NARROWED_SCALE))


def cooled(fit: Estimate, before: Estimate) -> Estimate:
    fit = widened(fit)
    return _scaled(fit, min(COOLING_RATE * before.noise.deviation / fit.noise.deviation, 1))


def _scaled(fit: Estimate, factor: float) -> Estimate:
    return fit.with_noise(rows=fit.noise.rows._replace(scale=fit.noise.rows.scale * factor))
