"""Zarr to Zarr, on worker processes and through the service."""

import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import psutil
import zarr
from distributed import Client

import workers
from benchmarks.measuring import MIB, measure, scratch, table
from benchmarks.problems import exact, relative_error
from benchmarks.processes import Service, started, until
from lrcore.engine.blocks import Array, cut
from lrcore.engine.memory_backend import in_threads
from lrcore.vision.scenes import moving_scene
from workers.clusters.connecting import local_cluster


def store_exact(path: Path, side: int, rank: int, noise: float = 0.0) -> Array:
    """exact(side, rank, 1%) in float32, a band at a time. Returns the first true rows."""
    u, v = np.random.default_rng(0).standard_normal((2, side, rank), np.float32)
    array = zarr.create_array(path, shape=(side, side), chunks=(1000, 1000), dtype="f4")

    def write(rows: slice) -> None:
        random, band = np.random.default_rng(rows.start + 1), u[rows] @ v.T
        if noise:
            band += noise * random.standard_normal(band.shape, np.float32)
        bad = random.integers(band.size, size=band.size // 100)
        band.ravel()[bad] += random.uniform(-500, 500, len(bad))
        array[rows] = band

    in_threads(write, list(cut(side, 1000)), 2)
    return np.asarray(u[:200] @ v.T)


def error_of(output: Path, truth: Array) -> float:
    result: Any = zarr.open_group(output, mode="r")
    return relative_error(result["u"][: len(truth)] * result["s"][:] @ result["vt"][:], truth)


def zarr_to_zarr() -> str:
    with scratch() as folder, local_cluster(2) as cluster, Client(cluster) as client:
        source, output = folder / "in", folder / "out"
        truth = store_exact(source, 20_000, 50)
        hands = [psutil.Process(pid) for pid in client.run(os.getpid).values()]

        def timed(run: Any) -> tuple[float, float]:
            best = (np.inf, 0.0)
            for _ in range(2):
                shutil.rmtree(output, ignore_errors=True)
                os.sync()  # Or this run would pay for writing the last one's files.
                before = sum(hand.io_counters().read_chars for hand in hands)
                seconds = measure(run, 1).seconds
                read = sum(hand.io_counters().read_chars for hand in hands) - before
                best = min(best, (seconds, read / MIB))
            return best

        copy = timed(lambda: dask.array.from_zarr(source).to_zarr(output))
        rows = [["a plain Dask copy", *copy, 1.0, ""]]
        for title, outputs in (
            ("`auto`, full outputs", None),
            ("`auto`, factors only", ["factors"]),
        ):
            ours = timed(lambda o=outputs: workers.decompose(source, output, outputs=o))
            rows.append([title, *ours, ours[0] / copy[0], error_of(output, truth)])

        frames, background, _ = moving_scene(700, 576, 720)
        zarr.create_array(folder / "video", data=frames, chunks=(1, 576, 720))
        frames, background = None, background[:20].copy()
        seconds = timed(lambda: workers.decompose(folder / "video", output))[0]
        error = relative_error(zarr.open_array(output / "low_rank")[:20], background)
    return table(["run", "seconds", "MiB read", "times the copy", "error"], rows) + (
        f"\n\n700 frames of 576 x 720, stored a frame to a chunk, take {seconds:.1f} s with full "
        f"outputs: {700 / seconds:.0f} frames a second. The background's error is {error:.1e}."
    )


def long_run() -> str:
    with scratch() as folder:
        store_exact(folder / "less", 1000, 10, noise=0.1)
        sizes = []
        job: dict[str, Any] = dict(method="route", outputs=["factors"], overwrite=True, tol=0)
        with local_cluster(2) as cluster, Client(cluster) as client:
            watched = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]

            def progress(now: Any) -> None:
                if now.stage == "route" and now.iteration == 100 * len(sizes) + 99:
                    scheduler, *hands = (process.memory_info().rss / MIB for process in watched)
                    sizes.append([now.iteration + 1, scheduler, max(hands)])

            workers.decompose(
                folder / "less", folder / "out", **job, max_iter=500, progress=progress
            )
    return table(["iteration", "scheduler and driver, MiB", "worker, MiB"], sizes)


def responsiveness() -> str:
    with scratch() as folder, started() as adopt:
        service = adopt(Service(folder, "--workers", 2)).ready()
        zarr.create_array(service.root / "small", data=exact(200, 5, 0.05, noise=0.1).data)
        store_exact(service.root / "large", 5000, 20, noise=0.1)

        def small_job() -> float:
            began = time.perf_counter()
            service.result(service.submit(input="small", output="out", overwrite=True))
            return time.perf_counter() - began

        small = np.median([small_job() for _ in range(14)][4:])
        params = {"tol": 0, "max_iter": 10_000}
        name = service.submit(input="large", output="long", method="facten", params=params)
        until(lambda: service.job(name)["progress"]["stage"] == "facten")

        def poll(number: int) -> list[tuple[float, int]]:
            connection, found = HTTPConnection(service.url.removeprefix("http://")), []
            time.sleep(number / 200)
            for _ in range(60):
                began = time.perf_counter()
                connection.request("GET", f"/v1/jobs/{name}")
                with connection.getresponse() as response:
                    response.read()
                found.append((1000 * (time.perf_counter() - began), response.status))
                time.sleep(0.25)
            return found

        with ThreadPoolExecutor(50) as pool:
            waits, statuses = np.concatenate(list(pool.map(poll, range(50)))).T
    return table(
        ["measure", "value"],
        [
            ["a 200 x 200 job, from submission to result, s", float(small)],
            ["polls by 50 clients, four a second each, beside a large job", len(waits)],
            ["of those, failed", int((statuses != 200).sum())],
            ["median answer, ms", float(np.median(waits))],
            ["99th percentile, ms", float(np.quantile(waits, 0.99))],
        ],
    )
