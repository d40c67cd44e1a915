"""Times `lrcore.decompose` for another process, with the `lrcore` that is on this one's path.

Each line of the input is a JSON list of a .npy file and the arguments. Each line of the output is
a list of the seconds, those of the first stage, and the rank.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from numba.core import event

import lrcore


def timed(data: Any, arguments: list[Any]) -> list[float]:
    """A run in which a kernel was compiled or loaded does not count."""
    reached: dict[str, float] = {}
    with event.install_recorder("numba:compiler_lock") as compiling:
        began = time.perf_counter()
        rank = lrcore.decompose(
            data,
            *arguments,
            progress=lambda now: reached.setdefault(now.stage, time.perf_counter()),
        ).rank
        ended = time.perf_counter()
    if compiling.buffer:
        return timed(data, arguments)
    return [ended - began, reached.get("normal", ended) - began, rank]


if __name__ == "__main__":
    for line in sys.stdin:
        path, *arguments = json.loads(line)
        print(json.dumps(timed(np.load(path), arguments)), flush=True)
