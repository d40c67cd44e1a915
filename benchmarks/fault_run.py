"""Runs jobs while workers, the scheduler and the service are killed at random.

python -m benchmarks.fault_run [JOBS] [SEED]
"""

import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import zarr

import lrcore
from benchmarks.problems import exact, relative_error
from benchmarks.processes import Service, free_port, scheduler, started, until, worker
from lrcore.methods import METHODS


def fault_run(
    folder: Path, count: int, seed: int, gap: float = 6.0, most_kills: int = 1000, **params: int
) -> Counter[str]:
    """Raises if a job is lost or wrong, or an output is ever half there. Returns the kills."""
    draw, port, kills = random.Random(seed), free_port(), Counter[str]()
    address, methods = f"tcp://127.0.0.1:{port}", list(METHODS)
    data = exact((700, 400), 3, 0.05, seed, noise=0.05).data
    expected = {
        method: lrcore.decompose(data, method, 3, **params).low_rank() for method in methods[:count]
    }
    jobs = {f"out{n}.zarr": methods[n % len(methods)] for n in range(count)}

    def check_outputs() -> int:
        present = [name for name in jobs if (service.root / name).exists()]
        for name in present:
            found = zarr.open_group(service.root / name, mode="r")["low_rank"][:]
            assert relative_error(found, expected[jobs[name]]) < 1e-6, f"{name} is wrong"
        return len(present)

    with started() as adopt:
        head = adopt(scheduler(folder, port))
        hands = [adopt(worker(folder, address)) for _ in range(2)]
        flags = ("--scheduler", address, "--checkpoint-seconds", 0.5, "--jobs", 2)
        service = adopt(Service(folder, *flags)).ready()
        zarr.create_array(service.root / "in.zarr", data=data, chunks=(175, 400))
        names = [
            service.submit(input="in.zarr", output=o, method=m, rank=3, params=params)
            for o, m in jobs.items()
        ]
        victims: list[str] = []
        while kills.total() < most_kills:
            until(lambda: len(service.http.get("/v1/cluster").json()["workers"]) == 2)
            time.sleep(draw.uniform(0.2, 1) * gap)
            if all(service.job(name)["finished_at"] for name in names):
                break
            victims = victims or draw.sample(["worker", "worker", "scheduler", "service"], 4)
            kills[victim := victims.pop()] += 1
            # As under Docker, workers that lose their scheduler are started again.
            doomed = {"worker": [draw.choice(hands)], "scheduler": [head, *hands]}
            for process in doomed.get(victim, [service]):
                process.restart()
            check_outputs()
            time.sleep(1.5)
        for name in names:
            service.ready().result(name)
        assert check_outputs() == count
        assert {path.name for path in service.root.iterdir()} == {"in.zarr", *jobs}
    return kills


if __name__ == "__main__":
    count, seed = (*map(int, sys.argv[1:]), *(50, 0)[len(sys.argv) - 1 :])
    with tempfile.TemporaryDirectory() as scratch:
        print(
            f"{count} jobs, all right, through kills of",
            dict(fault_run(Path(scratch), count, seed)),
        )
