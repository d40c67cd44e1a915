"""Noisy, gappy data that is larger than the workers' memory."""

import os
import shutil
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import psutil
import zarr
from distributed import Client

import workers
from benchmarks.measuring import peaks, scratch, table
from benchmarks.processes import Service, started
from lrcore.engine.blocks import Array, cut
from lrcore.engine.memory_backend import in_threads
from workers.clusters.connecting import local_cluster

RANK, NOISE, OUTLIERS, GAPS = 20, 0.3, 0.02, 0.05
MEMORY = "768MiB"
TURNS = 3  # A slow spell of the machine can double one run.


class Noisy:
    """Float32 in chunks of 1000 x 1000. The components' strengths fall as 1 / k."""

    def __init__(self, path: Path, height: int, width: int, rank: int = RANK):
        random, self.path = np.random.default_rng(0), path
        self.u = random.standard_normal((height, rank), np.float32) / np.arange(
            1, rank + 1, dtype="f4"
        )
        self.v = random.standard_normal((width, rank), np.float32)
        array = zarr.create_array(path, shape=(height, width), chunks=(1000, 1000), dtype="f4")

        def write(rows: slice) -> None:
            random, band = np.random.default_rng(rows.start + 1), self.u[rows] @ self.v.T
            band += NOISE * random.standard_normal(band.shape, np.float32)
            luck = random.random(band.shape, np.float32)
            band[luck < OUTLIERS] += random.uniform(-20, 20, np.count_nonzero(luck < OUTLIERS))
            band[luck > 1 - GAPS] = np.nan
            array[rows] = band

        in_threads(write, list(cut(height, 1000)), 2)
        self.bytes = array.nbytes_stored()

    def error_of(self, u: Array, vt: Array) -> float:
        """Over that of least squares on the sound entries, which is known in closed form."""
        (height, rank), width, rows = (
            self.u.shape,
            len(self.v),
            slice(None, None, len(self.u) // 500),
        )
        oracle = NOISE * np.sqrt(
            rank * (height + width - rank) / (height * width * (1 - GAPS - OUTLIERS))
        )
        return float(np.sqrt(np.mean(np.square(u[rows] @ vt - self.u[rows] @ self.v.T))) / oracle)

    def error_at(self, output: Path) -> float:
        result: Any = zarr.open_group(output, mode="r")
        return self.error_of(result["u"][:] * result["s"][:], result["vt"][:])


def timed(client: Client, run: Callable[[], Any]) -> tuple[Any, float, int, float]:
    """The value, the seconds, the bytes that the workers read, and a worker's peak MiB."""
    hands = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    os.sync()  # Or this run would pay for writing the last one's files.
    before, began = sum(hand.io_counters().read_chars for hand in hands), time.perf_counter()
    with peaks(hands) as peak:
        value = run()
    seconds = time.perf_counter() - began
    return value, seconds, sum(hand.io_counters().read_chars for hand in hands) - before, max(peak)


def warmed(client: Client, folder: Path) -> Client:
    small = Noisy(folder / "small", 3000, 3000)
    workers.decompose(small.path, folder / "warm", client=client, overwrite=True)
    shutil.rmtree(small.path)
    return client


def _race(client: Client, folder: Path, shape: tuple[int, int], with_svd: bool) -> list[list[Any]]:
    data, output = Noisy(folder / "in", *shape), folder / "out"
    lazy = dask.array.from_zarr(data.path)

    def svd() -> float:
        factors = dask.array.linalg.svd_compressed(
            dask.array.nan_to_num(lazy), RANK, n_power_iter=2, compute=True
        )
        u, s, vt = dask.compute(*factors)
        return data.error_of(u * s, vt)

    runs = {
        "a plain Dask copy": lambda: lazy.to_zarr(output),
        "`auto`, full outputs": lambda: workers.decompose(data.path, output),
    } | ({"`svd_compressed`, not robust": svd} if with_svd else {})
    rows: list[list[Any]] = []
    for title, run in runs.items():
        error, seconds, read, peak = timed(client, run)
        error = data.error_at(output) if "auto" in title else error if "svd" in title else ""
        copy = rows[0][2] if rows else seconds
        rows.append(
            [
                "{:,} x {:,}".format(*shape),
                title,
                seconds,
                seconds / copy,
                read / data.bytes,
                peak,
                error,
            ]
        )
        shutil.rmtree(output, ignore_errors=True)
    shutil.rmtree(data.path)
    return rows


def noisy_job() -> str:
    with scratch() as folder, local_cluster(2, MEMORY) as cluster, Client(cluster) as client:
        rows = _race(warmed(client, folder), folder, (24_000, 16_000), with_svd=True)
        rows += _race(client, folder, (50_000, 33_000), with_svd=False)
    return table(
        ["matrix", "run", "seconds", "times the copy", "reads", "peak MiB", "error / oracle's"],
        rows,
    )


def scaling() -> str:
    runs = defaultdict(list)
    with scratch() as folder:
        short, tall = (Noisy(folder / f"in{height}", height, 9000) for height in (9000, 90_000))
        for count, inputs in ((2, (short, tall)), (1, (tall,))) * TURNS:
            with local_cluster(count, MEMORY) as cluster, Client(cluster) as client:
                warmed(client, folder)
                for data in inputs:
                    job = partial(
                        workers.decompose,
                        data.path,
                        folder / "out",
                        outputs=["factors"],
                        overwrite=True,
                    )
                    _, seconds, _, peak = timed(client, job)
                    runs[len(data.u), count].append([seconds, peak, data.error_at(folder / "out")])
    rows = [[*setting, *min(own)] for setting, own in runs.items()]
    return table(["rows", "workers", "seconds", "worker's peak MiB", "error / oracle's"], rows) + (
        f"\n\nTen times the rows take {rows[1][2] / rows[0][2]:.1f} times as long. "
        f"Two workers are {rows[2][2] / rows[1][2]:.2f} times as fast as one."
    )


def past_memory() -> str:
    rows = []
    with scratch() as folder, started() as adopt:
        service = adopt(Service(folder, "--workers", 2, "--memory-limit", MEMORY)).ready()
        family, data = service.family(), Noisy(service.root / "in", 20_100, 20_100, rank=10)
        for method in ("auto", "l1_filter", "arg_d", "facten", "cwm", "route"):
            request = {"input": "in", "output": "out", "method": method, "outputs": ["factors"]}
            request |= {} if method == "auto" else {"rank": 10}
            request |= {} if method in ("auto", "l1_filter") else {"params": {"max_iter": 2}}
            # Raises if a worker is killed, since its process then no longer answers.
            with peaks(family) as peak:
                began, name = time.perf_counter(), service.submit(**request)
                result, seconds = service.result(name), time.perf_counter() - began
            assert all(process.is_running() for process in family), "a worker was killed"
            planned = int(result["notes"][0].split(" at ")[1].split()[0])
            rows.append(
                [
                    method,
                    seconds,
                    data.error_at(service.root / "out"),
                    planned,
                    max(peak[1:]),
                    peak[0],
                ]
            )
            shutil.rmtree(service.root / "out")
    heads = ["method", "seconds", "error / oracle's", "planned MiB", "worker's peak MiB"]
    return table([*heads, "service's peak MiB"], rows)
