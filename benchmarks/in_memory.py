"""The in-memory back end against the machine's limits and plain NumPy."""

import platform
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import psutil
from scipy import sparse

import lrcore
from benchmarks import problems, transcriptions
from benchmarks.measuring import MIB, measure, table
from benchmarks.problems import DATA, exact
from benchmarks.rank_grid import true_rank_share
from lrcore.engine.blocks import Array
from lrcore.engine.linalg import entries_of
from lrcore.engine.memory_backend import available_threads, in_threads


def product_rate(dtype: str) -> float:
    square = np.ones((2000, 2000), dtype)
    return 2 * 2000**3 / measure(lambda: square @ square, 5).seconds


def seconds_per_iteration(data: Array, method: str, rank: int, stage: str, **params: Any) -> float:
    marks: list[float] = []

    def progress(now: lrcore.Progress) -> None:
        if now.stage == stage:
            marks.append(time.perf_counter())

    lrcore.decompose(data, method, rank, max_iter=9, tol=0, progress=progress, **params)
    return float(np.median(np.diff(marks)))


def machine() -> str:
    threads = available_threads()
    halves = [(np.ones(1 << 25), np.ones(1 << 25)) for _ in range(threads)]
    copy = measure(lambda: in_threads(lambda pair: np.copyto(*pair), halves, threads), 5)
    bandwidth = threads * 2 * 8 * 2**25 / copy.seconds
    sweep = seconds_per_iteration(exact(5000, 50, 0.01, noise=0.1).data, "auto", 50, "refine")
    data = exact(5000, 50, 0.01).data
    check = min(lrcore.decompose(data, rank=50).timings["check"] for _ in range(5))
    step = seconds_per_iteration(exact(4000, 10, 0.05, noise=0.1).data, "facten", 10, "facten")
    # A sweep makes three products and the check one. A factEN step reads four arrays, writes three.
    product, moved = 2 * 5000**2 * 50, 7 * 8 * 4000**2
    limits = [
        ("float32 product, GFLOP/s", product_rate("f4"), "a sweep of `auto`", 3 * product / sweep),
        ("float64 product, GFLOP/s", product_rate("f8"), "the final check", product / check),
        ("memory, GB/s", bandwidth, "a `facten` step", moved / step),
    ]
    rows = [
        [limit, most / 1e9, work, reached / 1e9, f"{reached / most:.0%}"]
        for limit, most, work, reached in limits
    ]
    memory = psutil.virtual_memory().total / 2**30
    host = f"{threads} {platform.machine()} cores, {memory:.0f} GiB"
    return f"{host}, Python {platform.python_version()}.\n\n" + table(
        ["limit", "machine", "ours", "reaches", "share"], rows
    )


def iterations() -> str:
    data, random = exact(4000, 10, 0.05, noise=0.1).data, np.random.default_rng(0)
    start = (data, random.normal(size=(4000, 10)), random.normal(size=(10, 4000)))
    settings: dict[str, dict[str, float]] = {
        "facten": {"lambda1": 1e-3, "lambda2": 1e-3, "beta": 0.5, "rho": 1.2},
        "route": {"alpha": 50, "beta": 1, "gamma": 0.01, "mu": 1, "rho": 1.1},
    }
    rows = []
    for method, params in settings.items():
        plain = partial(getattr(transcriptions, method), *start, **params)
        theirs = (measure(partial(plain, 5), 1).seconds - measure(partial(plain, 1), 1).seconds) / 4
        ours = seconds_per_iteration(data, method, 10, method, **params)
        rows.append([method, theirs, ours, theirs / ours])
    return table(["method", "plain NumPy, s", "lrcore, s", "times faster"], rows)


def growth() -> str:
    rows = []
    for side in (1500, 15_000):
        data = exact(side, 20, 0.01).data
        run = measure(partial(lrcore.decompose, data, "l1_filter", 20))
        rows.append([side, run.seconds - run.value.timings["check"], run.seconds])
    rows.append(["ratio", rows[1][1] / rows[0][1], rows[1][2] / rows[0][2]])
    return table(
        ["side, at rank 20", "seed and strips, s", "with the check of every entry, s"], rows
    )


def large_uses() -> str:
    warnings.simplefilter("ignore", UserWarning)
    rows, random = [], np.random.default_rng(0)

    def add(title: str, held: int, run: Callable[[], Any], outcome: Callable[[Any], str]) -> None:
        found = measure(run, 1)
        rows.append([title, found.seconds, held / MIB, found.mebibytes, outcome(found.value)])

    u, v = random.normal(size=(200_000, 10)), random.normal(size=(50_000, 10))
    cells = np.unique(random.integers(200_000 * 50_000, size=20_000_000))
    row, col = (index.astype(np.int32) for index in np.divmod(cells, 50_000))
    values = entries_of(u, v, row, col) + 0.1 * random.normal(size=len(row))
    values += random.uniform(-50, 50, len(row)) * (random.random(len(row)) < 0.1)

    def error_of(result: lrcore.Result) -> float:
        return float(np.std(result.u[:500] * result.s @ result.vt - u[:500] @ v.T))

    oracle = 0.1 * np.sqrt(10 * 250_000 / (0.9 * len(row)))
    add(
        "`auto`, 200,000 x 50,000 with 20 million noisy entries, 10% outliers",
        16 * len(row),
        partial(lrcore.decompose, sparse.coo_array((values, (row, col)))),
        lambda r: f"rank {r.rank} of 10; error / oracle's {error_of(r) / oracle:.2f}",
    )
    tall = u.astype("f4").repeat(3, axis=0)[:500_000] @ v[:375].T.astype("f4")
    tall += 0.1 * random.standard_normal(tall.shape, np.float32)
    for data in (tall, np.ascontiguousarray(tall.T)):
        title = "`auto`, {:,} x {:,} float32".format(*data.shape)
        add(title, data.nbytes, partial(lrcore.decompose, data), lambda r: f"rank {r.rank} of 10")
    points, labels = problems.subspaces(200_000)
    add(
        "`cluster`, 200,000 points of 5 subspaces",
        points.nbytes,
        partial(lrcore.cluster, points, 5),
        lambda found: f"{problems.mislabelled(found, labels):.2%} mislabelled",
    )
    if DATA.exists():
        frames, truth = np.load(DATA / "video/crossing.npz").values()
        lrcore.track(frames[:2], truth[0])
        add(
            "`track`, the 120 frames of crossing",
            frames.nbytes,
            partial(lrcore.track, frames, truth[0]),
            lambda boxes: f"centre error {problems.centre_error(boxes, truth):.1f} pixels",
        )
    add(
        "`auto`, 100 draws of the rank grid",
        0,
        partial(true_rank_share, 100),
        "true rank in {:.0%}".format,
    )
    return table(["run", "seconds", "input MiB", "extra MiB", "outcome"], rows)
