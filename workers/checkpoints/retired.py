"""Brings the records of release 2f25674 whose layouts differ to the current ones."""

from collections.abc import Callable
from typing import Any

from lrcore.judging.outlier_patterns import Findings
from lrcore.model.estimate import Estimate, Noise
from lrcore.uses.tracking import Tracked

# By name and fields. Of that release's search, only the fit is kept.
LAYOUTS: dict[str, Callable[..., object]] = {
    "Noise rows columns floor magnitude step counts turned chance tails alike insistent exact": (
        Noise
    ),
    "Search fit growing best offered memory sweeps idle restarts cooling plunging moved lookout": (
        lambda fit, *_: fit
    ),
    "Findings rows columns patch": Findings,
    "Memory covariances back drift": lambda *_: None,
    "Lookout vectors steps stretch": lambda *_: None,
    "Tracked pose velocity appearance boxes scores": Tracked.released,
}


def migrated(record: dict[str, Any]) -> dict[str, Any]:
    """A search that was under way starts from its fit. One that had ended keeps its answer."""
    finished, loop = record["finished"], record["loop"]
    if (lower := finished.get("refine, lower rank")) and lower[0].noise.exact:
        finished["refine"] = lower
    if not (loop and isinstance(loop[0], Estimate)):
        return record
    start = next(stage for stage in reversed(finished) if stage.endswith(": start"))
    finished[start] = loop[0].with_noise(unshrunk=False)
    return record | {"loop": None}
