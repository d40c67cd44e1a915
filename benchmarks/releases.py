"""The working tree against each released commit, each in processes of its own, in turns."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import scratch, table
from benchmarks.problems import DATA, arg, exact, heavy
from lrcore.engine.blocks import Array

ROOT = Path(__file__).parents[1]
TABLES = (
    "faults/odds-musk",
    "faults/smd-1-6",
    "faults/hsi-hydice",
    "matrices/mocap_walk",
    "series/los_loop",
)
TURNS, ENOUGH_SECONDS = 5, 5.0  # For one tree on one problem.
BY_CHANCE = 1.1  # How much slower one of two equal runs may be.


class Tree(NamedTuple):
    source: Path
    cache: Path  # Of its kernels.

    def start(self, *arguments: Any) -> subprocess.Popen[str]:
        variables = {"PYTHONPATH": str(self.source), "NUMBA_CACHE_DIR": str(self.cache)}
        variables |= {"PYTHONDONTWRITEBYTECODE": ""}
        command, pipe = [sys.executable, *arguments], subprocess.PIPE
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, cwd=self.source, env=os.environ | variables
        )

    def seconds(self, *arguments: Any) -> list[float]:
        began, process = time.perf_counter(), self.start(*arguments)
        process.communicate()
        assert not process.returncode, f"{arguments} failed in {self.source}"
        return [time.perf_counter() - began]


def released() -> list[str]:
    """Oldest first. They are the commits whose surface the tests hold."""
    names = [path.stem.removeprefix("surface-") for path in ROOT.glob("tests/released/surface-*")]
    return (
        _git("log", "--no-walk", "--reverse", "--format=%h", "--abbrev=7", *names).decode().split()
    )


def _git(*arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


def checked_out(commit: str, folder: Path) -> Tree:
    (source := folder / commit).mkdir()
    archive = _git("archive", commit, "lrcore", "workers", "service")
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", source], check=True)
    return Tree(source, source / "kernels")


def quickest(runs: list[Callable[[], list[float]]], turns: int = TURNS) -> list[list[float]]:
    """Each run gives its seconds first. They take turns, so that a slow spell hits them alike."""
    outcomes: list[list[list[float]]] = [[] for _ in runs]
    for _ in range(turns):
        for run, own in zip(runs, outcomes, strict=True):
            if sum(outcome[0] for outcome in own) < ENOUGH_SECONDS:
                own.append(run())
    return list(map(min, outcomes))


def against(seconds: list[float]) -> list[Any]:
    """Adds the last, the working tree's, over the faster release's: in bold if it is slower."""
    ratio = seconds[-1] / min(seconds[:-1])
    return [*seconds, f"**{ratio:.2f}**" if ratio > BY_CHANCE else f"{ratio:.2f}"]


def _generated() -> Iterator[tuple[str, Array, list[Any]]]:
    yield "exact(2000, 20, 1%)", exact(2000, 20, 0.01).data, []
    yield "exact(5000, 50, 1%)", exact(5000, 50, 0.01).data, []
    yield "the same, noise 0.1", exact(5000, 50, 0.01, noise=0.1).data, []
    yield "exact(5000, 5, 10%)", exact(5000, 5, 0.1).data, []
    yield "exact(10000, 100, 1%)", exact(10_000, 100, 0.01).data, []
    noisy = partial(exact, rank=10, share=0.02, noise=0.1)
    for shape in (30_000, 200), (200, 30_000), (6000, 5000):
        yield "{:,} x {:,}, rank 10, noise 0.1".format(*shape), noisy(shape).data, []
    yield "the same, 90% missing", noisy((6000, 5000), missing=0.9).data, []
    for shape in (1_000_000, 24), (24, 1_000_000):
        yield "{:,} x {:,}, rank 4, noise 0.1".format(*shape), noisy(shape, rank=4).data, []
    for rank in 5, 20:
        yield f"200,000 x 100, rank {rank}, no noise", exact((200_000, 100), rank, 0.05).data, []
    yield "70,000 x 400, rank 40, no noise", exact((70_000, 400), 40, 0.05).data, []
    yield "400 x 70,000, rank 15, no noise", exact((400, 70_000), 15, 0.05).data, []
    yield "arg(2000)", arg(2000).data, []
    yield "`arg_d` on arg(5000)", arg(5000).data, ["arg_d", 400]


def _new_processes(trees: list[Tree], folder: Path) -> Iterator[list[Any]]:
    np.save(data := folder / "first.npy", exact(1000, 5, 0.05, noise=0.1).data)
    np.savetxt(text := folder / "in.csv", exact((122, 14), 4, 0.01, noise=0.3).data, "%.2f", ",")
    code = (
        "import sys, lrcore, numpy; lrcore.decompose(numpy.load(sys.argv[1]).astype(sys.argv[2]))"
    )
    for title, arguments, turns in (
        ("the first run: 1000 x 1000, compiling the kernels", ["-c", code, data, "f8"], 1),
        ("then its first float32 input", ["-c", code, data, "f4"], 1),
        ("a new process, once they are cached", ["-c", code, data, "f8"], TURNS),
    ):
        found = quickest([partial(tree.seconds, *arguments) for tree in trees], turns)
        yield [title, *against([one[0] for one in found])]
    command = "-m", "service", "decompose", text
    runs: list[Callable[[], list[float]]] = [
        partial(tree.seconds, *command, folder / f"out{k}", "--overwrite")
        for k, tree in enumerate(trees)
    ]
    quickest(runs, 1)  # It may have kernels of its own.
    yield [
        "`lrcore decompose` on a CSV file of 122 x 14",
        *against([one[0] for one in quickest(runs)]),
    ]


def releases() -> str:
    commits = released()
    with scratch() as folder, contextlib.ExitStack() as stack:
        trees = [*(checked_out(name, folder) for name in commits), Tree(ROOT, folder / "kernels")]
        starts = list(_new_processes(trees, folder))
        script = ROOT / "benchmarks" / "stopwatch.py"
        watches = [stack.enter_context(tree.start("-P", script)) for tree in trees]

        def ask(watch: Any, arguments: list[Any]) -> list[float]:
            print(json.dumps([str(folder / "in.npy"), *arguments]), file=watch.stdin, flush=True)
            return list(json.loads(watch.stdout.readline()))

        def race(data: Array, arguments: list[Any], turns: int = TURNS) -> list[list[float]]:
            np.save(folder / "in.npy", data)
            return quickest([partial(ask, watch, arguments) for watch in watches], turns)

        # Or a long run would meet a kernel that is not compiled, and be made twice.
        for data, arguments in (heavy(0.6).data, []), (arg(400).data, ["arg_d", 32]):
            race(data, arguments, 1)
        rows = [
            [title, *against([one[0] for one in race(data, arguments)])]
            for title, data, arguments in _generated()
        ]
        tables = []
        for path in filter(Path.exists, (DATA / f"{name}.npz" for name in TABLES)):
            found = race(data := np.load(path)["M"].astype(float), [])
            title = "{}, {:,} x {:,}".format(path.stem, *data.shape)
            ranks = " / ".join(str(one[2]) for one in found)
            tables.append([title, *against([one[0] for one in found]), found[-1][1], ranks])
    heads = [*(f"{name}, s" for name in commits), "this tree, s", "over the faster release"]
    both = table(["problem", *heads], rows + starts)
    return f"{both}\n\n{table(['real table', *heads, 'its first stage, s', 'ranks'], tables)}"
