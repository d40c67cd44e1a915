"""The learned priors of the factors' rows, and the solve of a line under them."""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from lrcore.engine import packed
from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel
from lrcore.engine.factors import energies_of, gram_of, threads_for, times
from lrcore.engine.linalg import pack, triangular_inverse, triangular_root
from lrcore.engine.memory_backend import in_threads
from lrcore.engine.numbers import adjoint, single, square
from lrcore.model.estimate import Estimate, Lines, Noise, feature_moments
from lrcore.model.kernels import Pair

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
    sides = [
        partial(_prior, fit.u, fit.v, rows, columns, not fit.noise.turned, least),
        partial(_prior, fit.v, fit.u, columns, rows, fit.noise.turned, least),
    ]
    of_u, of_v = in_threads(operator.call, sides, threads_for(4 * fit.u.size * fit.rank))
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
    root = triangular_root(gram_of(other, np.sqrt(shares_of(others)) / others.scale))
    spread = own / lines.size[:, None]
    mean = spread.mean(axis=0) * centred
    spread -= mean
    if not spread.any():  # As at the start, before any solve. That says nothing of the prior.
        least = UNSHRUNK_VARIANCE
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
        deviations = np.sqrt(prior.posterior / (1 + np.diag(prior.doubt).real))
        leverage = energies_of(own, prior.back * deviations) / lines.scale**2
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
    own: Array,
    pulls: Array,
    grams: Array | None,
    lines: Lines,
    prior: Prior,
    length: int,
    invert: bool = True,
) -> Array:
    """One Newton step for each line. `own` is the factor, rank x lines, and `pulls` its weighted
    residual's product with the basis.

    `grams` holds each line's own curvature, after `add_doubt`, and with `invert` is replaced by its
    posterior covariance. Without it, the curvature is taken to follow from the line's mass.
    """
    drag = times(own.T, prior.doubt).T
    steps, precision = under_prior(own, pulls, drag, lines, prior)
    mass = lines.mass.astype(np.float32)
    if grams is None:
        precision += np.diag(prior.doubt).real.astype(np.float32)[:, None] * mass
        precision += np.maximum(mass, length / LONGEST_STEP)
        steps /= precision
    else:
        # The damping keeps rounding out. It slows the steps, but does not move their end.
        precision += 30 * np.finfo(grams.dtype).eps * (mass + 1)
        grams[packed.diagonal(len(own))] += precision
        packed.solve(grams, steps, invert)
    return np.asarray(own + lines.scale * steps)


def add_doubt(grams: Array, prior: Prior, mass: Array) -> None:
    """To packed curvatures, each of which is of entries with that total weight."""
    grams += np.outer(pack(prior.doubt).conj().astype(grams.dtype), mass.astype(np.float32))


def under_prior(own: Array, pulls: Array, drag: Array, lines: Lines, prior: Prior) -> Pair:
    """The gradient for each line, and the curvature that the prior adds. Each unit of a line's
    mass takes `drag` from its pulls, unless that is empty."""
    dtype, own = single(own.dtype), np.ascontiguousarray(own)
    out = pulls.astype(dtype, "C"), np.empty(own.shape, np.float32)
    facts = np.stack([lines.scale, lines.size, lines.mass])
    _add_prior(own, drag, facts, prior.mean.astype(own.dtype), 1 / prior.variance, *out)
    return out


@kernel
def _add_prior(
    own: Array, drag: Array, facts: Array, mean: Array, firmness: Array, pulls: Array, out: Array
) -> None:
    (rank, count), scale, size, mass = own.shape, facts[0], facts[1], facts[2]
    work = np.empty((3, count))
    held, per_size, per_scale = work[0], work[1], work[2]
    for n in range(count):
        held[n], per_size[n], per_scale[n] = 0, 1 / size[n], 1 / scale[n]
    for k in range(rank):
        for n in range(count):
            held[n] += firmness[k] * square(own[k, n] * per_size[n] - mean[k])
    # The prior is Student's, or a component that few lines carry would be shrunk away in those.
    for n in range(count):
        easing = min((PRIOR_TAILS + 3 * rank) / (PRIOR_TAILS + held[n]), 1.0)
        held[n] = (scale[n] * per_size[n]) ** 2 * easing
    for k in range(rank):
        for n in range(count):
            precision = min(firmness[k] * held[n], 1e20)
            force = precision * (own[k, n] - mean[k] * size[n])
            if drag.size:
                force += mass[n] * drag[k, n]
            pulls[k, n] -= force * per_scale[n]
            out[k, n] = precision


def with_sizes(fit: Estimate, variances: Array | None = None) -> Estimate:
    """Measure each feature by its own variation, so that its units do not matter. `variances` are
    those of `feature_moments`, if they are at hand."""
    noise = fit.noise
    variances = feature_moments(fit)[1] if variances is None else variances
    lines, others = (noise.rows, noise.columns) if noise.turned else (noise.columns, noise.rows)
    deviations = lines.scale * others.typical(others.scale)
    size = np.sqrt(variances + deviations**2 + (noise.step * lines.step) ** 2)
    lines = lines._replace(size=np.where(lines.varies, size, np.maximum(size, lines.typical(size))))
    return fit.with_noise(rows=lines) if noise.turned else fit.with_noise(columns=lines)
