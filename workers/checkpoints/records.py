"""A run's record as JSON and arrays.

A named tuple is stored as its values under a digest of its layout, so the format knows nothing of
the code. A layout that is neither current nor in `retired` is not recognised, and the run goes on
from the factors.
"""

import hashlib
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from lrcore.engine.blocks import Array
from workers.checkpoints import retired


class UnknownLayout(Exception):
    pass


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"a{id(value)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        form = _digest(type(value)) if hasattr(value, "_fields") else type(value).__name__
        return {form: [encode(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    ((form, content),) = value.items()
    if form == "array":
        return arrays[content]
    if form == "dict":
        return {key: decode(item, arrays) for key, item in content.items()}
    items = [decode(item, arrays) for item in content]
    if form in ("list", "tuple"):
        return items if form == "list" else tuple(items)
    for kind in tuple.__subclasses__():
        ours = kind.__module__.startswith("lrcore.") and hasattr(kind, "_fields")
        if ours and _digest(kind) == form:
            return kind(*items)
    for layout, convert in retired.LAYOUTS.items():
        if _hashed(layout) == form:
            return convert(*items)
    raise UnknownLayout(form)


def latest_factor(record: dict[str, Any], width: int) -> Array | None:
    """The shared factor, as far as the run had got with it."""
    stages = [record["loop"], *reversed(record["finished"].values())]
    return next((v for v in _factors(stages) if len(v) == width and v.size), None)


def _factors(value: Any) -> Iterator[Array]:
    if isinstance(getattr(value, "v", None), np.ndarray):
        yield value.v
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _factors(item)


@cache
def _digest(kind: Any) -> str:
    return _hashed(" ".join([kind.__name__, *kind._fields]))


def _hashed(layout: str) -> str:
    return hashlib.sha256(layout.encode()).hexdigest()[:12]
