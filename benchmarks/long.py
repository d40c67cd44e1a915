"""Any number of rows: tall and wide matrices, on workers that are smaller than their data."""

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask.array
import numpy as np
import psutil
import zarr
from distributed import Client
from scipy import signal

import workers
from benchmarks.measuring import peaks, scratch, table
from benchmarks.noisy import MEMORY, timed
from lrcore.engine.blocks import Array, cut
from lrcore.engine.memory_backend import in_threads
from workers.clusters.connecting import local_cluster

T = TypeVar("T")
Job = Callable[[Path], object]  # It is given its output.

RANK, NOISE, OUTLIERS, CHUNK = 4, 0.1, 0.02, 100_000
ITERATIVE = ("pcp", "arg_a", "arg_d", "arg_ad", "facten", "cwm", "route")


class Long(NamedTuple):
    """Float32, in chunks of 100,000 along the long side. Each chunk is drawn from its own seed."""

    length: int
    width: int
    wide: bool = False
    in_time: bool = (
        False  # The scores are autoregressive, and a hundredth of the entries is missing.
    )

    @property
    def title(self) -> str:
        return "{:,} x {:,}".format(*self[:2][:: -1 if self.wide else 1])

    @property
    def v(self) -> Array:
        return np.random.default_rng(0).standard_normal((RANK, self.width), np.float32)

    def chunk(self, start: int) -> tuple[Array, Array, Array]:
        """The data, the truth, and which entries are outliers; with the long side first."""
        random = np.random.default_rng(start + 1)
        scores = random.standard_normal((CHUNK, RANK), np.float32)
        if self.in_time:
            scores = signal.lfilter([0.2], [1, -0.98], scores, axis=0).astype(np.float32)
        truth = scores @ self.v
        data = truth + NOISE * random.standard_normal(truth.shape, np.float32)
        spoiled = random.random(truth.shape, np.float32) < OUTLIERS
        data[spoiled] += random.uniform(-10, 10, np.count_nonzero(spoiled))
        if self.in_time:
            data[random.random(truth.shape, np.float32) < 0.01] = np.nan
        return data, truth, spoiled

    def store(self, path: Path) -> None:
        order = slice(None, None, -1 if self.wide else 1)
        shape, chunks = (self.length, self.width)[order], (CHUNK, self.width)[order]
        array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4")

        def write(rows: slice) -> None:
            data = self.chunk(rows.start)[0]
            array[(rows, slice(None))[order]] = data.T if self.wide else data

        in_threads(write, list(cut(self.length, CHUNK)), 2)

    def error_at(self, output: Path) -> float:
        """On four chunks, over that of least squares on their sound entries, given the true v."""
        result: Any = zarr.open_group(output, mode="r")
        ours = oracle = 0.0
        products = (self.v.T[:, :, None] * self.v.T[:, None]).reshape(self.width, -1)
        for start in np.linspace(0, self.length // CHUNK - 1, 4).astype(int) * CHUNK:
            (data, truth, spoiled), rows = self.chunk(start), slice(start, start + CHUNK)
            u, vt = (slice(None), rows)[:: 1 if self.wide else -1]
            fit = result["u"][u] * result["s"][:] @ result["vt"][:, vt]
            ours += np.square((fit.T if self.wide else fit) - truth, dtype=float).sum()
            grams = (~spoiled @ products).reshape(-1, RANK, RANK)
            best = np.linalg.solve(grams, (~spoiled * data @ self.v.T)[..., None])[..., 0]
            oracle += np.square(best @ self.v - truth, dtype=float).sum()
        return float(np.sqrt(ours / oracle))


class Outcome(NamedTuple):
    seconds: float
    driver: float  # Peak MiB, with the scheduler.
    worker: float


def in_a_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """So that the driver's peak is that of one job."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def plain_copy(source: Path, output: Path) -> None:
    dask.array.from_zarr(source).to_zarr(output)


def drive(folder: Path, jobs: list[Job]) -> list[Outcome]:
    """Times each on one warm cluster. The last output is left in place, as `out`."""
    small, output, found = folder / "small", folder / "out", []
    if not small.exists():
        Long(CHUNK, 24).store(small)
    with local_cluster(2, MEMORY) as cluster, Client(cluster) as client:
        hands = set(client.run(os.getpid).values())
        workers.decompose(small, output, overwrite=True)
        for job in jobs:
            shutil.rmtree(output)
            with peaks([psutil.Process()]) as driver:
                _, seconds, _, worker = timed(client, partial(job, output))
            found.append(Outcome(seconds, driver[0], worker))
        assert set(client.run(os.getpid).values()) == hands, "a worker was killed"
    return found


def prepare(folder: Path, data: Long) -> Path:
    for name, one in ("in", data), ("small", data._replace(length=CHUNK)):
        shutil.rmtree(folder / name, ignore_errors=True)
        one.store(folder / name)
    shutil.rmtree(folder / "out", ignore_errors=True)
    return folder / "in"


def long_jobs() -> str:
    rows = []
    sizes = [(1_200_000, 24), (12_000_000, 24)]
    tall, wide = sizes, [*sizes, (200_000, 200), (2_000_000, 200)]
    with scratch() as folder:
        for data in [Long(*size) for size in tall] + [Long(*size, wide=True) for size in wide]:
            source = prepare(folder, data)
            jobs = [partial(run, source) for run in (plain_copy, workers.decompose)]
            copy, job = in_a_new_process(drive, folder, jobs)
            times = [copy.seconds, job.seconds, job.seconds / copy.seconds]
            rows.append([data.title, *times, job.driver, job.worker, data.error_at(folder / "out")])
    heads = ["matrix", "copy, s", "job, s", "times the copy", "driver's peak MiB"]
    return table([*heads, "worker's peak MiB", "error / oracle's"], rows)


def long_methods() -> str:
    rows, data = [], Long(12_000_000, 24)
    with scratch() as folder:
        source = prepare(folder, data)
        for method in ("l1_filter", *ITERATIVE):
            limit = {"max_iter": 2} if method in ITERATIVE else {}
            job = partial(workers.decompose, source, method=method, outputs=["factors"], **limit)
            (outcome,) = in_a_new_process(drive, folder, [job])
            rows.append([method, outcome.driver, outcome.worker, data.error_at(folder / "out")])
    heads = ["method", "driver's peak MiB", "worker's peak MiB", "error / oracle's"]
    return table(heads, rows)
