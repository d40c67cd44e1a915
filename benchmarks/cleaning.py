"""The second stage: how well it fills real tables, and what it adds to a job's time."""

import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas
import zarr
from scipy.stats import gmean

import lrcore
import workers
from benchmarks.long import Job, Long, drive, prepare
from benchmarks.measuring import scratch, table
from benchmarks.problems import DATA
from benchmarks.video import NEEDS_DATA
from lrcore.engine.blocks import Array

IN_TIME = "air_quality", "eeg", "electricity", "era5_t2m", "mocap_walk", "stock_returns"
GAPS = "scattered", "outages", "blackouts"


def real_tables() -> dict[str, Array]:
    paths = [*sorted(DATA.glob("series/*.npz")), *(DATA / f"matrices/{n}.npz" for n in IN_TIME)]
    tables = {path.stem.removesuffix("_published"): np.load(path)["M"] for path in paths}
    return {name: one[:, np.nanstd(one, 0) > 0].astype(float) for name, one in tables.items()}


def kinds_of_gap(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """0 where an entry stays; otherwise its place in GAPS, from 1."""
    height, width = shape
    kinds = (random.random(shape) < 0.1).astype(int)
    for top in random.integers(height, size=height * width // 400 + 3):
        kinds[top : top + random.integers(12, 37), random.integers(width)] = 2
    for top in random.integers(height, size=height // 100 + 3):
        kinds[top : top + random.integers(2, 7)] = 3
    return kinds


def straight_lines(data: Array) -> Array:
    return np.nan_to_num(pandas.DataFrame(data).interpolate(limit_direction="both").to_numpy())


def soft_impute(data: Array, random: np.random.Generator) -> Array:
    """Mazumder, Hastie and Tibshirani's, on scaled data. A held-out tenth picks the weight."""

    def settled(fit: Array, known: Array, weight: float) -> Array:
        for _ in range(50):
            filled = np.where(known, data, fit)
            squares, v = np.linalg.eigh(filled.T @ filled)
            kept = 1 - weight / np.sqrt(np.maximum(squares, weight**2))
            before, fit = fit, filled @ (v * kept @ v.T)
            if np.linalg.norm(fit - before) < weight / 100:
                break
        return fit

    seen = ~np.isnan(data)
    held = seen & (random.random(data.shape) < 0.1)
    fit, least = np.zeros_like(data), np.inf
    for weight in np.linalg.norm(np.nan_to_num(data), 2) * np.geomspace(0.5, 1e-4, 18):
        fit = settled(fit, seen & ~held, weight)
        if (error := np.abs(fit - data)[held].mean()) < least:
            least, start, chosen = error, fit, weight
    fit = np.where(seen, data, settled(start, seen, chosen))
    return straight_lines(np.where(seen.any(axis=1, keepdims=True), fit, np.nan))


def filling() -> str:
    if not (DATA / "series").exists():
        return NEEDS_DATA
    rows, errors, random = [], [], np.random.default_rng(0)
    warnings.simplefilter("ignore", RuntimeWarning)  # Of columns that were never observed.
    for name, truth in real_tables().items():
        kinds = kinds_of_gap(truth.shape, random) * ~np.isnan(truth)
        data, centre, unit = (
            np.where(kinds, np.nan, truth),
            np.nanmean(truth, 0),
            np.nanstd(truth, 0),
        )
        result, scaled = lrcore.decompose(data), (data - centre) / unit
        cleaned = result.cleaned(data, max_gap=len(data))
        fills = (cleaned - centre) / unit, straight_lines(scaled), soft_impute(scaled, random)
        misses = np.abs(np.array(fills) - (truth - centre) / unit)
        errors.append([misses[:, kinds == kind].mean(axis=1) for kind in (1, 2, 3)])
        covered = np.abs(cleaned - truth) <= 1.645 * result.uncertainty(data)
        changed = (result.changes(data) == 2).sum() / np.count_nonzero(~np.isnan(data))
        title = "{}, {:,} x {}".format(name, *data.shape)
        rows.append(
            [title, *_cells(errors[-1]), f"{covered[kinds > 0].mean():.0%}", f"{changed:.2%}"]
        )
    means, ours, simple = gmean(errors), np.array(errors)[..., 0], np.array(errors)[..., 1:]
    ratios = ours / simple.min(axis=2)
    rows.append(["**geometric mean**", *_cells(means), "", ""])
    rows.append(
        ["**lrcore over the better of the two**", *map("{:.2f}".format, gmean(ratios)), "", ""]
    )
    rows.append(["**the same, at its worst**", *map("{:.2f}".format, ratios.max(axis=0)), "", ""])
    return table(["table", *GAPS, "cover", "changed"], rows)


def _cells(errors: list[Array] | Array) -> list[str]:
    return [" / ".join(f"{error:.2g}" for error in kind) for kind in errors]


def _whole_job(source: Path, output: Path) -> None:
    workers.decompose(source, output, outputs=["factors", "sparse", "cleaned"])


def _bare_job(source: Path, output: Path) -> None:
    with mock.patch("workers.jobs.computation.with_normal", lambda result, *_: result):
        _whole_job(source, output)


def _without_and_with(folder: Path, sources: list[Path], repeats: int) -> Array:
    """For each source, the quickest of so many runs of both jobs."""
    jobs: list[Job] = [partial(run, one) for one in sources for run in (_bare_job, _whole_job)]
    seconds = [outcome.seconds for outcome in drive(folder, jobs * repeats)]
    return np.reshape(seconds, (repeats, len(sources), 2)).min(axis=0)


def cleaning_time() -> str:
    times = {}
    with scratch() as folder:
        if (DATA / "series").exists():
            tables = {folder / name: values for name, values in real_tables().items()}
            for source, values in tables.items():
                zarr.create_array(source, data=values)
            each = _without_and_with(folder, list(tables), 3)
            times["the twelve real tables together"] = each.sum(axis=0)
            times["of those, the worst"] = max(each, key=lambda one: one[1] / one[0])
        for in_time in True, False:
            data = Long(12_000_000, 24, in_time=in_time)
            title = f"{data.title}, {'ordered' if in_time else 'unordered'}"
            (times[title],) = _without_and_with(folder, [prepare(folder, data)], 1)
    rows = [[title, bare, whole, whole / bare] for title, (bare, whole) in times.items()]
    return table(["matrix", "without it, s", "with it, s", "ratio"], rows)
