"""The second stage: how well it fills real tables, and what it adds to a job's time."""

import shutil
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas
import zarr
from distributed import Client
from scipy.stats import gmean

import lrcore
import workers
from benchmarks.long import Long, prepare
from benchmarks.measuring import measure, scratch, table
from benchmarks.noisy import MEMORY
from benchmarks.problems import DATA
from benchmarks.video import NEEDS_DATA
from lrcore.engine.blocks import Array
from workers.clusters.connecting import local_cluster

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


def _with_and_without(source: Path, output: Path) -> list[float]:
    def job() -> None:
        shutil.rmtree(output, ignore_errors=True)
        workers.decompose(source, output, outputs=["factors", "sparse", "cleaned"])

    whole = measure(job).seconds
    with mock.patch("workers.jobs.computation.with_normal", lambda result, *_: result):
        bare = measure(job).seconds
    return [bare, whole, whole / bare]


def cleaning_time() -> str:
    rows = []
    with scratch() as folder, local_cluster(2, MEMORY) as cluster, Client(cluster):
        source, output = folder / "in", folder / "out"
        if (DATA / "series").exists():
            times = []
            for values in real_tables().values():
                zarr.create_array(source, data=values, overwrite=True)
                times.append(_with_and_without(source, output))
            bare, whole, _ = np.sum(times, axis=0)
            rows.append(["the twelve real tables together", bare, whole, whole / bare])
            rows.append(["of those, the worst", *max(times, key=lambda one: one[2])])
        for in_time in True, False:
            data = Long(12_000_000, 24, in_time=in_time)
            prepare(folder, data)
            title = f"{data.title}, {'ordered' if in_time else 'unordered'}"
            rows.append([title, *_with_and_without(source, output)])
    return table(["matrix", "without it, s", "with it, s", "ratio"], rows)
