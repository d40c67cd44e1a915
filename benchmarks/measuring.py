"""Timing, peak memory and tables."""

import contextlib
import ctypes
import gc
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

DOCS = Path(__file__).parents[1] / "docs"
MIB = 1 << 20


class Measured(NamedTuple):
    value: Any
    seconds: float
    mebibytes: int  # Above what the process held before.


@contextlib.contextmanager
def peaks(processes: Sequence[psutil.Process]) -> Iterator[list[float]]:
    """Yields a list that holds each process's peak resident MiB."""
    found, done = [0.0] * len(processes), threading.Event()

    def watch() -> None:
        while not done.is_set():
            for k, process in enumerate(processes):
                found[k] = max(found[k], process.memory_info().rss / MIB)
            done.wait(0.02)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield found
    finally:
        done.set()
        thread.join()


def measure(function: Callable[[], Any], repeats: int = 3) -> Measured:
    """The quickest of some runs. Once ten seconds have gone, no further run starts."""
    gc.collect()
    with contextlib.suppress(OSError):  # Or memory that earlier runs freed would come for nothing.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    me, times = psutil.Process(), list[float]()
    before = me.memory_info().rss / MIB
    with peaks([me]) as peak:
        while len(times) < repeats and sum(times) < 10:
            value, began = None, time.perf_counter()
            value = function()
            times.append(time.perf_counter() - began)
    return Measured(value, min(times), round(max(peak[0] - before, 0)))


def table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Replace what stands between a section's markers."""
    print(f"\n{name}\n{text}", flush=True)
    path, pattern = DOCS / page, rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    path.write_text(
        re.sub(pattern, lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text(), flags=re.S)
    )


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
