"""Warnings that the data was probably not meant as it was read, each with the remedy."""

import re
from collections.abc import Iterator

import numpy as np

from lrcore.containers.layout import TIME, Layout
from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.engine.numbers import magnitudes
from lrcore.engine.sampling import Survey
from lrcore.judging.tally import Summary
from lrcore.solver.request import Reading, Request

_SPACE = re.compile(r"[xy]|r?(lat|lon)(itude|gitude)?|row|col(umn)?|height|width", re.I)
_CHANNEL = re.compile(r"c|(channel|band|wavelength|wavenumber|energy|spectrum)s?", re.I)
SIDE = 48  # Of the cube that is looked at.
COMPONENTS = 8
CLEARLY = 2.5
MARKERS = (-99, -99.9, -200, -999, -999.25, -999.9, -9999, -9999.9, -32768, -99999, 999.9, 9999.9)
FILL_VALUES = (1e20, 9.969209968386869e36, -3.4028234663852886e38)  # CMIP's, NetCDF's and ESRI's.


def shape_warnings(layout: Layout) -> Iterator[str]:
    if layout.unfolded[0] > layout.unfolded[1] == 1:
        yield (
            "The data is a single column, so there is nothing to hold its values against. "
            "Give several series side by side; a table with a row for each reading needs "
            "--pivot, or `DataFrame.pivot`."
        )


def value_warnings(survey: Survey, tally: Summary, reading: Reading, gappy: bool) -> Iterator[str]:
    """`gappy` is whether a sparse matrix was read as its observed entries."""
    values = survey.values
    if not values.size:
        return
    alike = values.min() == values.max()
    if reading.masked and alike and not tally.outlier_share:
        yield (
            f"Every entry that the mask lets through is {values[0]:g}. In `mask`, true means "
            "observed: if yours marks the gaps, invert it."
        )
    if (
        gappy
        and reading.unstored is None
        and values.all()
        and (alike or (survey.parts == 1 and _are_counts(values)))
    ):
        yield (
            "The stored entries look like counts or flags, yet the others were taken as missing. "
            'If they are zeros, set `unstored` to "zero"; "missing" confirms that they are not.'
        )


def marker_warnings(survey: Survey, reading: Reading, said: list[str]) -> Iterator[str]:
    """A usual marker of gaps that recurs, with no other value near it. A file's reader, which
    sees every cell, may have `said` so already."""
    values, known = survey.values, " ".join(said)
    for marker in MARKERS + FILL_VALUES:
        distances = np.abs(values - marker)
        same, near = (np.count_nonzero(distances <= share * abs(marker)) for share in (1e-7, 0.1))
        is_new = marker != reading.missing_value and f"holds {marker}." not in known
        if is_new and same > max(1, 0.8 * near) and same < len(values):
            yield f"The data holds {marker}. If that marks gaps, set `missing_value` to {marker}."


def _are_counts(values: Array) -> bool:
    """Unlike ratings, counts are most often 1, or have a long tail."""
    if values.min() != 1 or (values != values.round()).any():
        return False
    ones, twos = np.mean(values == 1), np.mean(values == 2)
    return bool(ones > max(0.3, twos) or (values.max() > 10 and ones > 0.03))


def axis_warnings(matrix: Matrix, layout: Layout, request: Request) -> list[str]:
    if (
        request.reading.axis_given
        or len(layout.shape) < 3
        or (layout.names and _is_time(layout, 0))
    ):
        return []
    if found := layout.names and _named_samples(layout):
        return [
            f"The first axis, `{layout.dims[0]}`, was taken for the samples, but the names suggest "
            f"{' and '.join(found)}. Set `sample_axis` to {','.join(found)}, or to "
            f"{layout.dims[0]} if that is meant."
        ]
    last = len(layout.shape) - 1
    if min(layout.shape[0], layout.shape[1], layout.shape[last]) < COMPONENTS:
        return []
    if not _last_axis_is_simpler(matrix.original(), layout):
        return []
    return [
        "The first axis was taken for the samples, but the data is far closer to low rank along "
        f"the last. Set `sample_axis` to {last} if that holds frames or times, to "
        f"{','.join(map(str, range(last)))} if it holds each pixel's spectrum, or to 0 if the "
        "first is meant."
    ]


def _is_time(layout: Layout, axis: int) -> bool:
    if TIME.fullmatch(layout.dims[axis]):
        return True
    return any(
        hasattr(one[0], "hour") or np.asarray(one[0]).dtype.kind == "M"
        for one in layout.labels(axis).values()
    )


def _named_samples(layout: Layout) -> list[str]:
    dims = layout.dims
    times = [dim for axis, dim in enumerate(dims) if _is_time(layout, axis)]
    places = [dim for dim in dims if _SPACE.fullmatch(dim)]
    is_cube = len(places) > 1 and dims[0] in places and any(map(_CHANNEL.fullmatch, dims))
    return times[:1] or (places if is_cube else [])


def _last_axis_is_simpler(matrix: Matrix, layout: Layout) -> bool:
    picks = [_picks(length, SIDE) for length in layout.shape]
    picks[2:-1] = [one[len(one) // 2 :][:1] for one in picks[2:-1]]
    columns = np.ravel_multi_index(np.ix_(*picks[1:]), layout.features).ravel()
    window = Window(picks[0], columns, compare_unfoldings, (len(picks[-1]),))
    return bool(matrix.map([window])[0])


def _picks(length: int, count: int) -> Array:
    """In a few runs on a long axis, so as to touch few chunks."""
    if length <= 16 * count:
        return np.unique(np.linspace(0, length - 1, count).round().astype(int))
    starts = np.linspace(0, length - count, 4).astype(int)
    return np.ravel(starts[:, None] + np.arange(0, count, 4))


def compare_unfoldings(values: Array, last: int) -> bool:
    values = magnitudes(values)
    seen = values[~np.isnan(values)].astype(float)
    low, middle, high = np.quantile(seen, [0.05, 0.5, 0.95]) if seen.size else (0, 0, 0)
    if high == low:
        return False
    values = (values.astype(float) - middle) / (high - low)
    rank = min(COMPONENTS, last // 3)
    # Equal sides would each lose the same share of the noise to a fit; the first gets no less.
    by_first = _misfit(values, max(rank, min(COMPONENTS, len(values) // 3)))
    return by_first > max(CLEARLY * _misfit(values.reshape(-1, last).T, rank), 1e-3)


def _misfit(values: Array, rank: int) -> float:
    """The typical residual of a rough robust fit to a short, wide matrix."""
    seen = ~np.isnan(values)
    filled = np.nan_to_num(values).clip(-1.5, 1.5)
    for step in range(3 * rank):
        basis = np.linalg.eigh(filled @ filled.T)[1][:, -min(step // 2 + 1, rank) :]
        fit = basis @ (basis.T @ filled)
        residuals = np.where(seen, values - fit, 0)
        size = float(np.median(np.abs(residuals[seen][::7])))
        filled = fit + residuals.clip(-4 * size, 4 * size)
    return size
