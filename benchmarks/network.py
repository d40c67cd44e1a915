"""Rounds and bytes with the driver, the scheduler and each worker on hosts of their own.

The hosts are network namespaces on a private bridge, so this needs root and iproute2.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
import zarr
from distributed import Client

import workers
from benchmarks.in_memory import seconds_per_iteration
from benchmarks.long import Long
from benchmarks.measuring import scratch, table
from benchmarks.on_cluster import store_exact
from benchmarks.processes import BIN, Process, started
from workers.clusters import dask_backend
from workers.clusters.partitioning import partition_count
from workers.clusters.session import Session
from workers.jobs import planning

HOSTS = ("driver", "scheduler", "worker1", "worker2")
STAGES = {"auto": "refine", "pcp": "pcp", "arg_a": "arg_a", "arg_d": "arg_d", "facten": "facten"}
STAGES |= {"cwm": "cwm", "route": "route"}
RANK, SIDES, MANY = 10, (600, 3000), 100
LONG = [Long(length, 100) for length in (100_000, 1_000_000)]
LONG_METHODS = ("arg_d", "facten", "cwm", "route")
SCHEDULER = "tcp://10.77.0.2:8786"
LINK = 1.25e9  # Bytes a second, assumed for the projection.


@contextlib.contextmanager
def hosts() -> Iterator[str]:
    """Yields the prefix of the namespaces' names."""
    prefix = f"lrcore{os.getpid()}-"

    def ip(words: str) -> None:
        subprocess.run(["ip", *words.split()], check=True)

    with contextlib.ExitStack() as stack:
        for name in ("hub", *HOSTS):
            ip(f"netns add {prefix}{name}")
            stack.callback(ip, f"netns delete {prefix}{name}")
        ip(f"-n {prefix}hub link add bridge0 up type bridge")
        for number, name in enumerate(HOSTS, 1):
            ip(f"-n {prefix}hub link add {name} type veth peer name eth0 netns {prefix}{name}")
            ip(f"-n {prefix}hub link set {name} master bridge0 up")
            ip(f"-n {prefix}{name} address add 10.77.0.{number}/24 dev eth0")
            for device in ("eth0", "lo"):
                ip(f"-n {prefix}{name} link set {device} up")
        yield prefix


def drive(folder: Path, process_ids: list[str]) -> dict[str, Any]:
    """For each run, an iteration's `counters`. The first process is the scheduler."""

    def counters() -> list[float]:
        """Seconds, rounds, the driver's bytes, all bytes, and the scheduler's processor time."""
        lines = (Path(f"/proc/{pid}/net/dev").read_text() for pid in ("self", *process_ids))
        fields = [text.split("eth0:")[1].split() for text in lines]
        driver = int(fields[0][0]) + int(fields[0][8])
        busy = sum(psutil.Process(int(process_ids[0])).cpu_times()[:2])
        return [time.perf_counter(), rounds[0], driver, sum(int(host[8]) for host in fields), busy]

    def counted(session: Session, *arguments: Any) -> Any:
        rounds[0] += 1
        return gather(session, *arguments)

    def iteration(method: str, side: int, rank: int = RANK, count: int = 9) -> list[float]:
        marks: dict[int, list[float]] = {}

        def progress(now: Any) -> None:
            if now.stage == STAGES[method] and now.iteration not in marks:
                marks[now.iteration] = counters()

        workers.decompose(
            folder / str(side),
            folder / "out",
            method=method,
            rank=rank,
            max_iter=count,
            tol=0,
            outputs=["factors"],
            overwrite=True,
            progress=progress,
        )
        return np.median(np.diff(list(marks.values()), axis=0), axis=0).tolist()

    def whole_job(length: int) -> list[float]:
        before = counters()
        workers.decompose(folder / str(length), folder / "out", overwrite=True)
        return np.subtract(counters(), before).tolist()

    rounds, gather = [0], Session.gather
    with Client(SCHEDULER) as client, mock.patch.object(Session, "gather", counted):
        client.wait_for_workers(2)
        found = {f"{method} {side}": iteration(method, side) for method in STAGES for side in SIDES}
        whole_job(LONG[0].length)  # It loads the kernels.
        for length, *_ in LONG:
            found[f"job {length}"] = whole_job(length)
            found |= {f"{name} {length}": iteration(name, length, 4, 3) for name in LONG_METHODS}
        with (
            mock.patch.object(dask_backend, "partition_count", return_value=MANY),
            mock.patch.object(planning, "even_rows", return_value=SIDES[0] // MANY),
        ):
            return found | {"many": iteration("facten", SIDES[0])}


def across_hosts() -> str:
    if os.geteuid() or not shutil.which("ip"):
        return "Needs root and iproute2."
    with scratch() as folder, hosts() as prefix, started() as adopt:

        def on(host: str, *command: Any) -> list[Any]:
            return ["ip", "netns", "exec", prefix + host, *command]

        for side in SIDES:
            store_exact(folder / str(side), side, RANK, noise=0.1)
        for one in LONG:
            one.store(folder / str(one.length))
        commands = [on("scheduler", BIN / "dask", "scheduler", "--host", "10.77.0.2")]
        flags = ("--nthreads", 1, "--no-nanny", "--no-dashboard", "--local-directory", folder)
        commands += [on(host, BIN / "dask", "worker", SCHEDULER, *flags) for host in HOSTS[2:]]
        ids = [str(adopt(Process(command, folder / "log")).popen.pid) for command in commands]
        driver = on("driver", sys.executable, "-m", "benchmarks.network", str(folder), *ids)
        found = json.loads(subprocess.check_output(driver))
        data = zarr.open_array(folder / str(SIDES[1]))[:]
    return f"{_report(found, data)}\n\n{_long_report(found)}"


def _report(found: dict[str, Any], data: Any) -> str:
    """The model is fitted to the small runs and to memory alone, and checked on the large runs."""
    small, large = SIDES
    measured, projected, each = [], [], found["many"][4] / MANY
    for method, stage in STAGES.items():
        first, (seconds, rounds, driver, moved, _) = (found[f"{method} {side}"] for side in SIDES)
        compute = seconds_per_iteration(data, method, RANK, stage)
        latency = max(first[0] - compute * (small / large) ** 2, 0) / first[1]
        model = rounds * latency + compute
        measured.append([method, rounds, driver / 1e3, moved / 1e3, seconds, model])
        if method == "pcp":  # Its factor grows with the noise, so it has no such projection.
            continue
        factor = 8 * 1e6 * RANK
        copies = max(driver - first[2], 0) / (8 * (large - small) * RANK)
        row: list[Any] = [method]
        for count in (16, 128, 1024):
            tasks = partition_count(10**6, 4 * 10**6, count)
            work = 2 * compute * (1e6 / large) ** 2 / count
            central = rounds * (latency + tasks * each) + copies * factor / LINK
            tree = rounds * np.log2(tasks) * 2 * factor / LINK
            row.append(f"{work + central + tree:,.0f} ({central / (work + central + tree):.0%})")
        projected.append(row)
    heads = ["method", "rounds", "driver's kB", "all kB", "seconds", "model's seconds"]
    return (
        f"One iteration at {large} x {large}, rank {RANK}, float32, on two workers:\n\n"
        f"{table(heads, measured)}\n\nCut into {MANY} partitions, a round costs the scheduler "
        f"{1000 * each:.1f} ms for each.\n\n**A projection, not a measurement:** seconds for one "
        f"iteration at 1,000,000 x 1,000,000, rank {RANK}, and in brackets the share of it spent "
        "in the driver and the scheduler.\n\n"
    ) + table(["method", "16 workers", "128 workers", "1,024 workers"], projected)


def _long_report(found: dict[str, Any]) -> str:
    """The job's time is taken to be a constant, plus so much for each row on each worker."""
    names = {"job": "`auto`, the whole job"} | {
        one: f"`{one}`, one iteration" for one in LONG_METHODS
    }
    measured = []
    for name, title in names.items():
        runs = [found[f"{name} {one.length}"] for one in LONG]
        measured.append([title, *(run[k] / unit for k, unit in ((0, 1), (2, 1e3)) for run in runs)])
    (short, *_), (long, width, *_) = LONG
    length, each, projected = 10**10, found["many"][4] / MANY, []
    for title, few, many, *_ in measured:
        row, for_a_row = [title], 2 * (many - few) / (long - short)
        name = next(name for name in names if names[name] == title)
        # The job goes through the blocks four times; its output tiles share tasks.
        rounds = 4 if name == "job" else found[f"{name} {long}"][1]
        for count in (16, 128, 1024):
            tasks = rounds * partition_count(length, 4 * width, count)
            tasks += (name == "job") * length * 4 * width / (16 << 20) / dask_backend.LARGEST_BATCH
            central, work = few + tasks * each, for_a_row * length / count
            row.append(f"{(central + work) / 60:,.1f} ({central / (central + work):.0%})")
        projected.append(row)
    heads = [f"{what} at {one.length:,}" for what in ("seconds", "driver's kB") for one in LONG]
    return (
        f"A long matrix of {width} columns and rank 4, at two lengths:\n\n"
        f"{table(['run', *heads], measured)}\n\n**A projection, not a measurement:** minutes at "
        f"{length:,} x {width}, and in brackets the share spent in the driver and the "
        "scheduler.\n\n"
    ) + table(["run", "16 workers", "128 workers", "1,024 workers"], projected)


if __name__ == "__main__":
    print(json.dumps(drive(Path(sys.argv[1]), sys.argv[2:])))
