"""Several variables over the same samples, as one array.

Those with the same axes lie along a new last axis. Otherwise each is flattened to samples x
features, and they stand side by side.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lrcore.containers.layout import (
    LABEL,
    TIME,
    Coordinate,
    Layout,
    SampleAxis,
    Variable,
    free_name,
    label_text,
    sample_axes_of,
)
from lrcore.errors import InputError


def sample_dims(dims: Sequence[Sequence[str]], sample_axis: SampleAxis) -> list[str]:
    """By default the axis named as time, or else the first that all the variables have."""
    fullest = max(dims, key=len)
    if sample_axis is None:
        shared = [dim for dim in fullest if all(dim in one for one in dims)]
        return [*filter(TIME.fullmatch, map(str, fullest)), *shared, *fullest][:1]
    return [fullest[axis] for axis in sample_axes_of(sample_axis, fullest, True)]


def stacked_layout(parts: Mapping[str, Layout], samples: Sequence[str]) -> Layout:
    first = next(iter(parts.values()))
    variables = tuple(Variable(name, one.dims, one.shape, one.attrs) for name, one in parts.items())
    coordinates = {name: one for part in parts.values() for name, one in part.coordinates.items()}
    sizes = _shared_sizes(variables, samples)
    new = free_name("variable", {*sizes, *coordinates})
    attrs = {
        key: value
        for key, value in first.attrs.items()
        if all(np.array_equal(one.attrs.get(key), value) for one in variables)  # type: ignore[arg-type]
    }
    if are_alike(variables):
        axes = tuple(sorted(map(first.dims.index, samples)))
        if len(parts) == 1 and len(first.shape) > len(axes):
            return replace(first, sample_axes=axes, variables=variables)
        coordinates[new] = Coordinate((new,), np.array(list(parts)), {})
        return Layout(
            (*first.shape, len(parts)), axes, (*first.dims, new), coordinates, attrs, variables
        )
    feature = free_name("feature", {*sizes, *coordinates})
    levels = _levels(parts, samples, new)
    for name, values in levels.items():
        coordinates[f"{feature}_{name}"] = Coordinate((feature,), values, {LABEL: name})
    shape = (*(sizes[dim] for dim in samples), len(levels[new]))
    axes = tuple(range(len(samples)))
    return Layout(shape, axes, (*samples, feature), coordinates, attrs, variables)


def are_alike(variables: Sequence[Variable]) -> bool:
    return len({one.dims for one in variables}) == 1


def join(layout: Layout, arrays: Sequence[Any]) -> Any:
    """The variables' values, or the same run of samples from each, as the one array."""
    if are_alike(layout.variables):
        return np.stack(arrays, axis=-1) if _has_own_axis(layout) else arrays[0]
    flat = []
    for variable, array in zip(layout.variables, arrays, strict=True):
        moved = array.transpose(_samples_first(layout, variable))
        flat.append(moved.reshape(*moved.shape[: len(layout.samples)], -1))
    return np.concatenate(flat, axis=-1)


def split(layout: Layout, array: Any) -> dict[str, Any]:
    """Undoes `join`."""
    if are_alike(layout.variables):
        stack = array if _has_own_axis(layout) else array[..., None]
        return {one.name: stack[..., k] for k, one in enumerate(layout.variables)}
    found, start = {}, 0
    for variable in layout.variables:
        order = _samples_first(layout, variable)
        features = [variable.shape[axis] for axis in order[len(layout.samples) :]]
        own = array[..., start : start + math.prod(features)]
        found[variable.name] = own.reshape((*own.shape[:-1], *features)).transpose(
            np.argsort(order)
        )
        start += own.shape[-1]
    return found


def _has_own_axis(layout: Layout) -> bool:
    return len(layout.shape) > len(layout.variables[0].shape)


def _samples_first(layout: Layout, variable: Variable) -> list[int]:
    samples = [variable.dims.index(layout.dims[axis]) for axis in layout.sample_axes]
    return samples + [axis for axis in range(len(variable.dims)) if axis not in samples]


def _shared_sizes(variables: Sequence[Variable], samples: Sequence[str]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for one in variables:
        clashes = [
            dim for dim, n in zip(one.dims, one.shape, strict=True) if sizes.setdefault(dim, n) != n
        ]
        if wrong := clashes or [dim for dim in samples if dim not in one.dims]:
            raise InputError(
                f"`{one.name}` does not share the axis `{wrong[0]}` with the other variables. "
                "Give variables over the same samples, or set `sample_axis`."
            )
    return sizes


def _levels(parts: Mapping[str, Layout], samples: Sequence[str], new: str) -> dict[str, Any]:
    """For each feature: its variable, and its label on each of that variable's axes."""
    known: list[dict[str, Any]] = []
    for name, part in parts.items():
        axes = [axis for axis, dim in enumerate(part.dims) if dim not in samples]
        count = math.prod(part.shape[axis] for axis in axes)
        where = np.indices([part.shape[axis] for axis in axes]).reshape(len(axes), count)
        known.append({new: np.full(count, name)})
        for axis, at in zip(axes, where, strict=True):
            labels = part.labels(axis)
            known[-1] |= {k: np.asarray(v)[at] for k, v in labels.items()} or {part.dims[axis]: at}
    levels = {}
    for name in dict.fromkeys(name for one in known for name in one):
        pieces = [one.get(name, np.full(len(one[new]), np.nan, np.float32)) for one in known]
        if any(piece.dtype.kind not in "iuf" for piece in pieces):
            pieces = [np.array(list(map(label_text, piece))) for piece in pieces]
        levels[name] = np.concatenate(pieces)
    return levels
