"""Runs jobs, four at once, while workers come, go and hang, the scheduler and the service are
killed, and the storage fails in bursts. With an S3 server, every other job works in a bucket.

python -m benchmarks.fault_run [JOBS] [SEED] [moto | seaweedfs]
"""

import argparse
import contextlib
import itertools
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

import zarr

import lrcore
from benchmarks.problems import exact, relative_error
from benchmarks.processes import Service, free_port, scheduler, started, until, worker
from benchmarks.stores import S3_SERVERS, Bucket, Server, aws_variables, files_in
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
    folder: Path,
    count: int,
    seed: int,
    s3: str | None = None,
    gap: float = 6.0,
    most_faults: int = 1000,
    **params: int,
) -> Counter[str]:
    """Raises if a job is lost, wrong or begun again, or an output is ever half there."""
    draw, port, faults = random.Random(seed), free_port(), Counter[str]()
    address, methods = f"tcp://127.0.0.1:{port}", MATRIX_METHODS
    data = exact((700, 400), 3, 0.05, seed, noise=0.05).data
    expected = {
        method: lrcore.decompose(data, method, 3, **params).low_rank() for method in methods[:count]
    }
    jobs = {f"out{n}.zarr": methods[n % len(methods)] for n in range(count)}
    in_bucket = set(list(jobs)[::2] if s3 else ())
    must_resume: set[str] = set()

    def holds(name: str, place: str, file: str) -> bool:
        if name in in_bucket:
            return file in bucket.names(f"{prefix}/{place}")
        return (service.root / place / file).exists()

    def is_published(name: str) -> bool:
        return holds(name, name, "zarr.json") or (service.root / name).exists()

    def check_outputs() -> int:
        present = list(filter(is_published, jobs))
        for name in present:
            path = service.root / name
            if name in in_bucket:
                path = bucket.download(f"{prefix}/{name}", Path(tempfile.mkdtemp(dir=folder)))
            stored = zarr.open_group(path, mode="r")
            assert relative_error(stored["low_rank"][:], expected[jobs[name]]) < 1e-6, (
                f"{name} is wrong"
            )
            notes = stored.attrs["lrcore"]["summary"]["notes"]
            assert name not in must_resume or RESUMED in notes, f"{name} was begun again"
        return len(present)

    def strike(fault: str) -> None:
        if fault == "add worker" and len(hands) < 4:
            hands.append(adopt(worker(folder, address, environment=variables)))
        elif fault == "remove worker" and len(hands) > 1:
            hands.pop(draw.randrange(len(hands))).popen.terminate()
        elif fault == "freeze worker" and len(hands) > 1:
            # It stays so until the end, and another takes its place.
            hands.pop(draw.randrange(len(hands))).popen.send_signal(signal.SIGSTOP)
            hands.append(adopt(worker(folder, address, environment=variables)))
        elif fault == "fail storage":
            end = time.monotonic() + gap
            for server in servers:
                server.fault = lambda request: time.monotonic() < end
        elif fault == "kill worker":
            draw.choice(hands).restart()
        elif fault.startswith("kill"):
            # As under Docker, workers that lose their scheduler are started again.
            for process in [head, *hands] if fault == "kill scheduler" else [service]:
                process.restart()
            time.sleep(0.5)  # For a job that had only to publish.
            saved = (name for name in jobs if holds(name, f".{name}.lrcore-work", "checkpoint.npz"))
            must_resume.update(name for name in saved if not is_published(name))

    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(Server(files_in(folder / "data")).running())]
        places, variables, prefix = [servers[0].url], {}, ""
        zarr.create_array(folder / "data/in.zarr", data=data, chunks=(175, 400))
        if s3:
            app = stack.enter_context(S3_SERVERS[s3](folder / s3))
            bucket = Bucket(stack.enter_context(Server(app).running()).url)
            servers.append(stack.enter_context(Server(app).running()))
            variables, prefix = aws_variables(servers[1].url), f"s3://{bucket.name}/jobs"
            bucket.upload(folder / "data/in.zarr", f"{prefix}/in.zarr")
            places.append(prefix)
        adopt = stack.enter_context(started())
        head = adopt(scheduler(folder, port))
        hands = [adopt(worker(folder, address, environment=variables)) for _ in range(2)]
        flags = ["--scheduler", address, "--checkpoint-seconds", 0.5]
        flags += [f"--allow={place}" for place in places]
        service = adopt(Service(folder, *flags, environment=variables)).ready()
        inputs = itertools.cycle(["in.zarr", *(f"{place}/in.zarr" for place in places)])
        names = [
            service.submit(
                input=next(inputs),
                output=f"{prefix}/{name}" if name in in_bucket else name,
                method=method,
                rank=3,
                params=params,
            )
            for name, method in jobs.items()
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
        assert {path.name for path in service.root.iterdir()} == {"in.zarr", *jobs} - in_bucket
        if s3:
            assert {name.split("/")[0] for name in bucket.names(prefix)} == {"in.zarr", *in_bucket}
    return faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=50)
    parser.add_argument("seed", nargs="?", type=int, default=0)
    parser.add_argument("s3", nargs="?", choices=S3_SERVERS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        survived = fault_run(Path(scratch), **vars(options))
    print(f"{options.count} jobs, all right, through:", dict(survived))
