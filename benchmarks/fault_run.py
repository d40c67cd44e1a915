"""Runs jobs, four at once, while workers come, go and hang, the scheduler and the service are
killed, and the storage fails in bursts.

python -m benchmarks.fault_run [JOBS] [SEED]
"""

import itertools
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import zarr

import lrcore
from benchmarks.problems import exact, relative_error
from benchmarks.processes import Service, free_port, scheduler, started, until, worker
from benchmarks.stores import Server, files_in
from lrcore.methods import METHODS

FAULTS = (
    "kill worker",
    "add worker",
    "remove worker",
    "freeze worker",
    "kill scheduler",
    "kill service",
    "fail storage",
)
MATRIX_METHODS = [name for name in METHODS if name != "scene"]
RESUMED = "Resumed from a checkpoint."


def fault_run(
    folder: Path, count: int, seed: int, gap: float = 6.0, most_faults: int = 1000, **params: int
) -> Counter[str]:
    """Raises if a job is lost, wrong or begun again, or an output is ever half there."""
    draw, port, faults = random.Random(seed), free_port(), Counter[str]()
    address, methods = f"tcp://127.0.0.1:{port}", MATRIX_METHODS
    data = exact((700, 400), 3, 0.05, seed, noise=0.05).data
    expected = {
        method: lrcore.decompose(data, method, 3, **params).low_rank() for method in methods[:count]
    }
    jobs = {f"out{n}.zarr": methods[n % len(methods)] for n in range(count)}
    must_resume: set[str] = set()

    def check_outputs() -> int:
        present = [name for name in jobs if (service.root / name).exists()]
        for name in present:
            stored = zarr.open_group(service.root / name, mode="r")
            assert relative_error(stored["low_rank"][:], expected[jobs[name]]) < 1e-6, (
                f"{name} is wrong"
            )
            notes = stored.attrs["lrcore"]["summary"]["notes"]
            assert name not in must_resume or RESUMED in notes, f"{name} was begun again"
        return len(present)

    def strike(fault: str) -> None:
        if fault == "add worker" and len(hands) < 4:
            hands.append(adopt(worker(folder, address)))
        elif fault == "remove worker" and len(hands) > 1:
            hands.pop(draw.randrange(len(hands))).popen.terminate()
        elif fault == "freeze worker" and len(hands) > 1:
            # It stays so until the end, and another takes its place.
            hands.pop(draw.randrange(len(hands))).popen.send_signal(signal.SIGSTOP)
            hands.append(adopt(worker(folder, address)))
        elif fault == "fail storage":
            end = time.monotonic() + gap
            storage.fault = lambda request: time.monotonic() < end
        elif fault == "kill worker":
            draw.choice(hands).restart()
        elif fault.startswith("kill"):
            # As under Docker, workers that lose their scheduler are started again.
            for process in [head, *hands] if fault == "kill scheduler" else [service]:
                process.restart()
            time.sleep(0.5)  # For a job that had only to publish.
            saved = (
                name
                for name in jobs
                if (service.root / f".{name}.lrcore-work/checkpoint.npz").exists()
            )
            must_resume.update(name for name in saved if not (service.root / name).exists())

    with started() as adopt, Server(files_in(folder / "data")).running() as storage:
        head = adopt(scheduler(folder, port))
        hands = [adopt(worker(folder, address)) for _ in range(2)]
        flags = ("--scheduler", address, "--checkpoint-seconds", 0.5, "--allow", storage.url)
        service = adopt(Service(folder, *flags)).ready()
        zarr.create_array(service.root / "in.zarr", data=data, chunks=(175, 400))
        inputs = itertools.cycle(["in.zarr", f"{storage.url}/in.zarr"])
        names = [
            service.submit(input=next(inputs), output=output, method=method, rank=3, params=params)
            for output, method in jobs.items()
        ]
        coming: list[str] = []
        while faults.total() < most_faults:
            until(lambda: len(service.http.get("/v1/cluster").json()["workers"]) >= len(hands))
            time.sleep(draw.uniform(0.2, 1) * gap)
            if all(service.job(name)["finished_at"] for name in names):
                break
            coming = coming or draw.sample(FAULTS, len(FAULTS))
            faults[fault := coming.pop()] += 1
            strike(fault)
            check_outputs()
            time.sleep(1.5)
        for name in names:
            service.ready().result(name)
        assert check_outputs() == count
        assert {path.name for path in service.root.iterdir()} == {"in.zarr", *jobs}
    return faults


if __name__ == "__main__":
    count, seed = (*map(int, sys.argv[1:]), *(50, 0)[len(sys.argv) - 1 :])
    with tempfile.TemporaryDirectory() as scratch:
        print(
            f"{count} jobs, all right, through:",
            dict(fault_run(Path(scratch), count, seed)),
        )
