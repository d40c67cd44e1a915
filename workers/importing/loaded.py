"""What a file reader is given, and what it gives back."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.errors import InputError

SLAB_ENTRIES = 1 << 22


class Options(NamedTuple):
    variable: str | None = None
    missing_value: float | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None


@dataclass
class Loaded:
    """An array as a stream of slabs along its first axis. The rest may fill in as it is read."""

    slabs: Iterable[Array]
    length: int | None = None
    dimensions: tuple[str, ...] | None = None
    coordinates: dict[str, tuple[str, Any, dict[str, Any]]] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def sliced(array: Any) -> Iterator[Array]:
    if not array.shape or not array.size:
        yield np.asarray(array)
        return
    step = max(SLAB_ENTRIES * array.shape[0] // array.size, 1)
    yield from (np.asarray(array[rows]) for rows in cut(array.shape[0], step))


def choose(arrays: Mapping[str, Any], variable: str | None) -> str:
    """The name of the array that is meant. Each needs only a `shape` and a `dtype`."""
    numeric = [name for name, a in arrays.items() if len(a.shape) > 1 and a.dtype.kind in "biuf"]
    # MATLAB stores every vector and scalar as a matrix.
    fitting = [
        name for name in numeric if sum(side > 1 for side in arrays[name].shape) > 1
    ] or numeric
    if variable in arrays:
        return str(variable)
    if variable is None and len(fitting) == 1:
        return fitting[0]
    if not fitting:
        raise InputError("The file holds no dense numeric array of two or more dimensions.")
    cause = f"no {variable!r}" if variable else "several arrays"
    raise InputError(f"The file holds {cause}. Set --variable to one of: {', '.join(fitting)}.")


def extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"This file needs {module}. Install lrcore's `convert` extra.") from error
