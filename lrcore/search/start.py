"""Where a fit begins: each feature at its median, with its spread for noise."""

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.numbers import is_complex
from lrcore.engine.sampling import Survey, spread_out
from lrcore.model.estimate import Estimate, Lines, Noise, rounding
from lrcore.model.noise import pooled, settled_in

SAMPLE = 256  # Entries of each line.
WINDOW = 1 << 13  # Lines at a time.
CENTRE, SPREAD, UNLIKE, COUNT, STEP, IMAGINARY = range(6)


def line_facts(
    matrix: Matrix, step: float, turned: bool, random: np.random.Generator
) -> tuple[Array, Array]:
    """Of each row and each column, from a sample of its entries. Only features get them all."""
    height, width = matrix.shape
    rows, columns = (
        slice(0, side) if matrix.entries or side <= SAMPLE else spread_out(side, SAMPLE, random)
        for side in matrix.shape
    )
    by_row = [Window(part, columns, describe, (0, step, turned)) for part in cut(height, WINDOW)]
    by_column = [Window(rows, part, describe, (1, step, not turned)) for part in cut(width, WINDOW)]
    facts = matrix.map(by_row + by_column)
    return np.hstack(facts[: len(by_row)]), np.hstack(facts[len(by_row) :])


def describe(values: Array | sparse.csr_array, axis: int, step: float, fully: bool) -> Array:
    values = values.T if axis else values
    values = _padded(sparse.csr_array(values)) if sparse.issparse(values) else values
    return describe_lines(values, step) if fully else _enough_to_tell_constants(values)


def _enough_to_tell_constants(values: Array) -> Array:
    """An entry unlike the median makes at most two changes along its line, so most lines are seen
    to vary without being sorted."""
    facts, known = np.zeros((IMAGINARY + 1, len(values))), values == values
    changes = (values[:, 1:] != values[:, :-1]) & known[:, 1:] & known[:, :-1]
    facts[UNLIKE], facts[COUNT] = changes.sum(axis=1) / 2, known.sum(axis=1)
    doubtful = ~varies_of(facts)
    facts[:, doubtful] = describe_lines(values[doubtful], 0)
    return facts


def describe_lines(values: Array, step: float) -> Array:
    lines, count = np.arange(len(values)), (known := values == values).sum(axis=1)

    def medians(part: Array) -> Array:
        ordered = np.sort(part, axis=1)
        return np.nan_to_num(ordered[lines, np.maximum(count - 1, 0) // 2]).astype(float)

    if is_complex(values.dtype):  # A gap may show in only one part.
        whole = np.where(known, values, complex(np.nan, np.nan))
        centre = medians(whole.real) + 1j * medians(whole.imag)
    else:
        centre = medians(values)
    apart = np.sort(np.abs(values - centre[:, None]), axis=1)
    ties = (apart == 0).sum(axis=1)
    at = np.minimum(ties + 0.6 * (count - ties), np.maximum(count - 1, 0)).astype(int)
    spread = np.nan_to_num(apart[lines, at]) / 0.84
    steps = np.zeros(len(spread))
    if step:
        levels = np.fmin(apart, 1e6 * step) / step
        on_grid = (np.abs(levels - np.maximum(levels.round(), 1)) < 0.01) & (apart == apart)
        steps = np.where(2 * (ties + on_grid.sum(axis=1)) > count, np.minimum(spread / step, 1), 0)
        steps[spread == 0] = 1
    return np.stack([centre.real, spread, count - ties, count, steps, centre.imag])


def centres_of(facts: Array, dtype: np.dtype) -> Array:
    return np.asarray(facts[CENTRE] + (1j * facts[IMAGINARY] if is_complex(dtype) else 0))


def _padded(entries: sparse.csr_array) -> Array:
    counts = np.diff(entries.indptr)[:, None]
    places = np.arange(max(min(counts.max(), SAMPLE), 1))
    at = entries.indptr[:-1, None] + places * np.maximum(counts, SAMPLE) // SAMPLE
    return np.append(entries.data, np.nan)[np.where(places < counts, at, -1)]


def from_medians(
    matrix: Matrix, survey: Survey, turned: bool, random: np.random.Generator
) -> Estimate:
    facts = line_facts(matrix, survey.step, turned, random)
    rows, columns = (
        Lines.plain(np.ones(own.shape[1]), 1)._replace(
            varies=1.0 * _varies(own),
            mass=own[COUNT] * (1 if matrix.entries else length / min(length, SAMPLE)) + 1e-9,
        )
        for own, length in zip(facts, matrix.shape[::-1], strict=True)
    )
    (features, samples), own = (rows, columns) if turned else (columns, rows), facts[not turned]
    spreads = np.where(features.varies * own[SPREAD] > 0, own[SPREAD], survey.magnitude)
    scales = np.exp(pooled(2 * np.log(spreads), features.varies * own[COUNT] / 5) / 2)
    features = features._replace(scale=scales, step=own[STEP])
    centres = centres_of(own, matrix.dtype)[:, None]
    centres = centres[:, : int(centres.any())]
    ones = np.ones((len(samples.scale), centres.shape[1]), centres.dtype)
    u, v, rows, columns = (
        (centres, ones, features, samples) if turned else (ones, centres, samples, features)
    )
    floor = rounding(matrix.dtype) * survey.magnitude
    noise = Noise(rows, columns, floor, survey.magnitude, survey.step, survey.counts, turned)
    return settled_in(Estimate(u, v, noise._replace(parts=survey.parts)), matrix.dtype)


def from_factors(matrix: Matrix, start: Estimate, random: np.random.Generator) -> Estimate:
    """Go on from a fit of a sample."""
    noise = start.noise
    of_rows, of_columns = line_facts(matrix, noise.step, noise.turned, random)
    rows = noise.rows._replace(varies=1.0 * _varies(of_rows))
    columns = noise.columns._replace(varies=1.0 * _varies(of_columns))
    if noise.turned:
        rows = rows._replace(step=of_rows[STEP])
    else:
        columns = columns._replace(step=of_columns[STEP])
    return Estimate(start.u, start.v, start.noise._replace(rows=rows, columns=columns))


def varies_of(facts: Array) -> Array:
    # Two entries that stand out from a constant may be outliers, and so may one in twenty.
    return np.asarray(facts[UNLIKE] > np.minimum(facts[COUNT] / 3, 2 + facts[COUNT] / 20))


def _varies(facts: Array) -> Array:
    varies = varies_of(facts)
    return np.asarray(varies if varies.any() else ~varies)
