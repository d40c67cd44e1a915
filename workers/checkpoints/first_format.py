"""Migrates a checkpoint of format 1, whose records name the first release's classes and fields.

The papers' methods go on exactly where they were. That release's robust fit is gone, so a job that
was paused within it goes on from its factors.
"""

from collections import namedtuple
from typing import Any

import numpy as np

from lrcore.engine.blocks import Array, PerRow
from lrcore.engine.sampling import Survey
from lrcore.methods import arg, facten, pcp, route
from lrcore.methods.shared import observed_rows, thresholding
from lrcore.model.estimate import Estimate, Lines, Noise, without_noise
from lrcore.model.reweighting import Regression
from lrcore.solver.decomposition import Subspace
from lrcore.uses import tracking
from lrcore.uses.projection import Followed
from workers.checkpoints.records import latest_factor

_UNCHANGED: dict[str, Any] = {
    "lrcore.blocks:PerRow": PerRow,
    "lrcore.methods.arg:Move": arg.Move,
    "lrcore.methods.arg:State": arg.State,
    "lrcore.methods.facten:State": facten.State,
    "lrcore.methods.lines:Pair": observed_rows.Pair,
    "lrcore.methods.pcp:State": pcp.State,
    "lrcore.methods.route:State": route.State,
    "lrcore.methods.thresholding:Shrunk": thresholding.Shrunk,
    "lrcore.projection:Followed": Followed,
    "lrcore.result:Subspace": Subspace,
    "lrcore.robust.reweighting:Regression": Regression,
    "lrcore.tracking:Appearance": tracking.Appearance,
    "lrcore.tracking:Tracked": tracking.Tracked.released,
}
_KEPT_STAGES = ("survey", "units", "seed of", "strips", "l1 start", "project", "follow", "track")
_METHOD_STAGES = ("arg", "facten", "route", "pcp", "cwm")


def decode(value: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "dict" in value:
        return {key: decode(item, arrays) for key, item in value["dict"].items()}
    if "record" in value:
        return _converted(value["record"], decode(value["fields"], arrays))
    ((form, items),) = value.items()
    return {"list": list, "tuple": tuple}[form](decode(item, arrays) for item in items)


def _converted(kind: str, fields: dict[str, Any]) -> Any:
    if kind in _UNCHANGED:
        return _UNCHANGED[kind](**fields)
    old: Any = namedtuple("Old", fields)(**fields)
    if kind == "lrcore.sampling:Survey":
        return Survey(old.rows, old.columns, old.values, old.magnitude)
    if kind == "lrcore.robust.fit:Estimate":
        return _estimate(old.u, old.v, old.rows, old.noise)._replace(supported=old.supported)
    return old


def _estimate(u: Array, v: Array, scales: Array, old: Any) -> Estimate:
    rows = Lines.plain(scales, old.density * len(v))
    columns = Lines.plain(old.columns, old.density * len(u))
    columns = columns._replace(size=np.full(len(v), old.magnitude))
    noise = Noise(rows, columns, old.floor, old.magnitude, chance=max(1 - old.share, 1e-3))
    exact = old.deviation <= old.floor
    return Estimate(u, v, noise._replace(exact=exact), supported=v.shape[1])


def migrated(record: dict[str, Any], width: int) -> tuple[dict[str, Any], bool]:
    """The record in the current layout, and whether the blocks' state still belongs to it."""
    old, loop = record["finished"], record["loop"]
    finished = {stage: value for stage, value in old.items() if stage.startswith(_KEPT_STAGES)}
    for stage in [stage for stage in finished if stage.startswith("seed of")]:
        finished[stage] = finished[stage][:3]
        if any(name.startswith("peaks") for name in old):  # It was drawn from other lines.
            del finished[stage]
    factor = latest_factor(record, width)
    in_fit = bool(loop) and (
        type(loop[0]).__name__ == "Old" or ("rank" in old and "l1 start" not in old)
    )
    own = {stage: value for stage, value in old.items() if stage.startswith(_METHOD_STAGES)}
    if not in_fit and (own or loop):
        start = _start(old, factor, finished.get("survey, scaled") or finished.get("survey"))
        if start or "pcp: start" in own or "survey" not in old:
            return record | {"finished": finished | own | {"start": start}}, True
    if "pcp: finish" in own:
        finished |= own
    elif in_fit or own or loop or any(stage.endswith(": finish") for stage in old):
        finished["saved factor"] = factor
    return record | {"finished": finished, "loop": None}, False


def _start(old: dict[str, Any], factor: Array | None, survey: Any) -> Estimate | None:
    """The estimate that a method began from."""
    found = []
    for stage, value in old.items():
        loop = old.get(stage.removesuffix(": finish"))
        if isinstance(value, Estimate):
            found.append(value)
        elif stage.endswith(": finish") and loop and hasattr(loop[0], "factors"):
            u, scales = (part.values for part in value)
            found.append(_estimate(u, loop[0].factors.v, scales, loop[0].noise))
        elif stage == "l1 start":
            found.append(without_noise(value[0].u, value[0].v, np.dtype(np.float64), survey))
    matching = [one for one in found if factor is not None and one.v.shape == factor.shape]
    return matching[-1] if matching else None
