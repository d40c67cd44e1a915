"""The learned priors of the factors' rows, and the solve of a line under them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from lrcore.engine import packed
from lrcore.engine.blocks import Array
from lrcore.engine.linalg import pack, triangular_inverse, triangular_root
from lrcore.engine.numbers import adjoint, gram_of, squared
from lrcore.model.estimate import Estimate, Lines, Noise, moments

LONGEST_STEP = 1.9  # Weights are about 1 at most, so a shorter step is stable however gaps lie.
PRIOR_TAILS = 10.0
UNSHRUNK_VARIANCE, UNSHRUNK_DOUBT = 10.0, 0.01
LEAST_VARIANCE = 0.03  # Of a prior, in units of a solve's own; at 0 it could never grow again.


class Prior(NamedTuple):
    """For one factor, in the basis in which it is diagonal and the other factor is white."""

    turn: Array  # Takes the factor to that basis,
    back: Array  # and this the other factor.
    mean: Array
    variance: Array
    posterior: Array  # The variance that a typical line is left with, in units of its noise.
    doubt: Array  # The mean covariance of the other factor's rows.


def priors_of(fit: Estimate) -> tuple[Prior, Prior]:
    rows, columns = fit.noise.rows, fit.noise.columns
    least = UNSHRUNK_VARIANCE if fit.noise.unshrunk else LEAST_VARIANCE
    of_u = _prior(fit.u, fit.v, rows, columns, not fit.noise.turned, least)
    of_v = _prior(fit.v, fit.u, columns, rows, fit.noise.turned, least)
    link = of_v.back.T @ of_u.back
    for_u, for_v = link.T * of_v.posterior @ link.conj(), link * of_u.posterior @ adjoint(link)
    if fit.noise.unshrunk:  # Doubt about one factor shrinks the other.
        for_u, for_v = _at_most(for_u, UNSHRUNK_DOUBT), _at_most(for_v, UNSHRUNK_DOUBT)
    return of_u._replace(doubt=for_u), of_v._replace(doubt=for_v)


def _at_most(covariance: Array, variance: float) -> Array:
    shares = np.sqrt(variance / np.maximum(np.diag(covariance).real, variance))
    return np.asarray(covariance * shares * shares[:, None])


def _prior(
    own: Array, other: Array, lines: Lines, others: Lines, centred: bool, least: float
) -> Prior:
    """Samples have a mean in common. Features, whose units and offsets differ, have none."""
    white = other * (np.sqrt(shares_of(others)) / others.scale)[:, None]
    root = triangular_root(gram_of(white))
    spread = own / lines.size[:, None]
    mean = spread.mean(axis=0) * centred
    spread -= mean
    _, sizes, axes = np.linalg.svd(triangular_root(gram_of(spread) / len(own)) @ root.T)
    turn = root.T @ adjoint(axes)

    # The factor shows only the share of the prior's variance that its solves could see.
    sharpness = np.sort(lines.mass * (lines.size / lines.scale) ** 2)
    sharpness = sharpness[(np.arange(1, 64, 2) * len(own)) // 64, None]
    usual = max(float(sharpness[16, 0]), float(sharpness.max()) * 1e-6)
    shown = np.maximum(sizes**2, least**2 / (1 + least) / usual)
    variance = shown + np.sqrt(shown / usual)
    for _ in range(4):
        seen = (sharpness * variance / (1 + sharpness * variance)).mean(axis=0)
        variance = np.sqrt(variance * shown / seen)
    mass = max(float(lines.mass @ lines.mass / lines.mass.sum()), 1.0)
    posterior = 1 / (mass * (1 + 1 / (usual * variance)))
    back = triangular_inverse(root) @ axes.T
    return Prior(turn, back, mean @ turn, variance, posterior, np.zeros_like(turn))


def shares_of(lines: Lines) -> Array:
    """Each line's part in the mean curvature: never so small that a step on it would overshoot."""
    masses = np.maximum(lines.mass, lines.mass.mean() / LONGEST_STEP)
    return np.asarray(masses / masses.sum())


def traits_of(fit: Estimate, of_u: Prior, of_v: Prior) -> tuple[Array, Array]:
    """What the kernels need of each row, and of each column."""
    noise, traits = fit.noise, []
    for own, other, lines, prior in (
        (fit.u, fit.v, noise.rows, of_v),
        (fit.v, fit.u, noise.columns, of_u),
    ):
        leverage = squared(own @ prior.back) @ (prior.posterior / (1 + np.diag(prior.doubt).real))
        leverage /= lines.scale**2
        kept = 1 / (1 + leverage / np.maximum(1 - leverage * fit.density, 0.05))
        levels = per_level(own, other, noise) if noise.counts else np.zeros(len(own))
        breadth = lines.size / lines.scale
        traits.append(
            np.stack(
                [1 / lines.scale, kept, breadth, levels, lines.varies, lines.step / lines.scale]
            )
        )
    return np.ascontiguousarray(traits[0].T), traits[1]


def per_level(own: Array, other: Array, noise: Noise) -> Array:
    """A row's times a column's is 1 over the count that their means would suggest."""
    means = np.maximum((own @ other.mean(axis=0)).real, 0) + noise.step / 2
    return np.asarray(np.sqrt(means.mean()) / means)


def improved(
    factor: Array, pulls: Array, grams: Array | None, lines: Lines, prior: Prior, length: int
) -> Array:
    """One Newton step for each line. `pulls` is its weighted residual's product with the basis.

    `grams` holds each line's own curvature, and is replaced by its posterior covariance. Without
    it, the curvature is taken to follow from the line's mass.
    """
    scale, size, mass = (field[:, None] for field in (lines.scale, lines.size, lines.mass))
    apart = factor - size * prior.mean
    distance = squared(apart) @ (1 / prior.variance)[:, None] / size**2
    # The prior is Student's, or a component that few lines carry would be shrunk away in those.
    easing = np.minimum((PRIOR_TAILS + 3 * factor.shape[1]) / (PRIOR_TAILS + distance), 1)
    precision = np.minimum((scale / size) ** 2 * easing / prior.variance, 1e20)
    held = mass * (factor @ prior.doubt) + precision * apart
    gradient = pulls.T - held / scale
    if grams is None:
        curvature = (
            np.maximum(mass, length / LONGEST_STEP) + mass * np.diag(prior.doubt).real + precision
        )
        return np.asarray(factor + scale * gradient / curvature)
    diagonal = np.cumsum(np.arange(1, factor.shape[1] + 1)) - 1
    doubt, masses = (part.astype(grams.dtype) for part in (pack(prior.doubt), lines.mass))
    # This conjugates the doubt, as a system of columns needs.
    get_blas_funcs("ger", [grams])(1, masses, doubt, a=grams.T, overwrite_a=True)
    # The damping keeps rounding out. It slows the steps, but does not move their end.
    grams[diagonal] += (precision + 30 * np.finfo(grams.dtype).eps * (mass + 1)).T
    steps = np.ascontiguousarray(gradient.T, grams.dtype)
    packed.invert(grams, steps)
    return np.asarray(factor + scale * steps.T)


def with_sizes(fit: Estimate) -> Estimate:
    """Measure each feature by its own variation, so that its units do not matter."""
    noise = fit.noise
    own, other = (fit.u, fit.v) if noise.turned else (fit.v, fit.u)
    lines, others = (noise.rows, noise.columns) if noise.turned else (noise.columns, noise.rows)
    deviations = lines.scale * others.typical(others.scale)
    size = np.sqrt(moments(own, other)[1] + deviations**2 + (noise.step * lines.step) ** 2)
    lines = lines._replace(size=np.where(lines.varies, size, np.maximum(size, lines.typical(size))))
    return fit.with_noise(rows=lines) if noise.turned else fit.with_noise(columns=lines)
