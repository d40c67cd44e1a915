"""Whether a result is shown as a table, as maps or as video, and how its maps lie."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from lrcore.containers.layout import Layout, joined_text
from lrcore.engine.blocks import Array

MAP_CELLS = 120_000
_UP = re.compile(r"y|r?lat(itude)?|nav_lat|north.*|south_north", re.I)
_ACROSS = re.compile(r"x|r?lon(gitude)?|nav_lon|east.*|west_east", re.I)


def form_of(layout: Layout, method: str) -> str:
    features, dims = layout.features, [layout.dims[axis] for axis in layout.feature_axes]
    is_stack = len(features) > 1 and features[2:] in ((), (1,), (3,)) and not layout.variables
    is_film = method == "scene" or layout.dims[layout.sample_axes[0]] == "frame"
    if method == "scene" or (is_stack and (is_film or "channel" in dims)):
        return "video"
    return "grid" if Plane.of(layout, layout.feature_axes) else "table"


def labels_at(layout: Layout, axes: tuple[int, ...], flat: Array) -> list[str]:
    """Of rows or of columns, in plain text."""
    where = np.unravel_index(flat, [layout.shape[axis] for axis in axes])
    words = []
    for axis, at in zip(axes, where, strict=True):
        vectors = [values[at] for values in layout.labels(axis).values()] or [at]
        texts = [joined_text(labels) for labels in zip(*vectors, strict=True)]
        named = len(axes) > 1 and layout.names and layout.dims[axis] != "variable"
        words.append([f"{layout.dims[axis]} {text}" for text in texts] if named else texts)
    return list(map(", ".join, zip(*words, strict=True)))


def axis_title(layout: Layout, axes: tuple[int, ...], default: str) -> str:
    names = [name for axis in axes for name in layout.labels(axis) or [layout.dims[axis]]]
    return " ".join(names) if layout.names else default


class Plane(NamedTuple):
    """Two of the `axes` as a map. Each position on the others gives a layer."""

    layout: Layout
    axes: tuple[int, ...]
    up: int
    across: int

    @classmethod
    def of(cls, layout: Layout, axes: tuple[int, ...]) -> "Plane | None":
        wide = [
            k for k in axes if layout.shape[k] > 1 and layout.dims[k] not in ("variable", "channel")
        ]
        named = [
            [k for k in wide if pattern.fullmatch(layout.dims[k])] for pattern in (_UP, _ACROSS)
        ]
        if all(named):
            return cls(layout, axes, named[0][0], named[1][0])
        wide = [axis for axis in wide if layout.shape[axis] > 4]
        return cls(layout, axes, *wide[-2:]) if len(wide) > 1 else None

    @property
    def others(self) -> tuple[int, ...]:
        return tuple(axis for axis in self.axes if axis not in (self.up, self.across))

    @property
    def layers(self) -> int:
        return math.prod(self.layout.shape[axis] for axis in self.others)

    def picks(self, axis: int) -> Array:
        """The positions that are drawn, from the bottom or from the left."""
        shape = self.layout.shape
        stride = math.ceil(math.sqrt(shape[self.up] * shape[self.across] / MAP_CELLS))
        other = shape[self.up + self.across - axis]
        if other <= 8 * stride:  # It is drawn whole, so this axis makes up.
            stride = math.ceil(shape[axis] * other / MAP_CELLS)
        picks = np.arange(0, shape[axis], stride if shape[axis] > 8 * stride else 1)
        return picks if self._rises(axis) else picks[::-1]

    def cells(self, layer: int) -> Array:
        """The flat position of each cell of a layer's map."""
        shape = self.layout.shape
        where: dict[int, Any] = {
            self.up: self.picks(self.up)[:, None],
            self.across: self.picks(self.across),
        }
        if self.others:
            where |= dict(
                zip(
                    self.others,
                    np.unravel_index(layer, [shape[k] for k in self.others]),
                    strict=True,
                )
            )
        return np.asarray(
            np.ravel_multi_index([where[k] for k in self.axes], [shape[k] for k in self.axes])
        )

    def locate(self, flat: Array) -> list[dict[str, int]]:
        """The layer, and the nearest cell that is drawn."""
        shape = self.layout.shape
        where = dict(
            zip(self.axes, np.unravel_index(flat, [shape[k] for k in self.axes]), strict=True)
        )
        y, x = (
            np.abs(self.picks(k) - where[k][:, None]).argmin(axis=1) for k in (self.up, self.across)
        )
        layers = (
            np.ravel_multi_index([where[k] for k in self.others], [shape[k] for k in self.others])
            if self.others
            else 0 * x
        )
        return [
            {"layer": int(k), "x": int(i), "y": int(j)}
            for k, i, j in zip(layers, x, y, strict=True)
        ]

    def describe(self) -> dict[str, Any]:
        layout, found = self.layout, {}
        for side, axis in (("y", self.up), ("x", self.across)):
            picks, own = self.picks(axis), layout.coordinates.get(layout.dims[axis])
            values, units = self._numbers(axis, picks), own.attrs.get("units") if own else None
            found[side] = {
                "title": layout.dims[axis]
                + (f" ({str(units).replace('_', ' ')})" if units else ""),
                "labels": labels_at(layout, (axis,), picks),
                "numbers": None if values is None else values.tolist(),
                "units": str(units).partition("_")[0],
                "positions": picks.tolist(),
            }
        sizes = [layout.shape[axis] for axis in self.axes]
        strides = {axis: math.prod(sizes[k + 1 :]) for k, axis in enumerate(self.axes)}
        shown = np.arange(min(self.layers, 500))
        return found | {
            "strides": [strides[self.up], strides[self.across]],
            "layers": labels_at(layout, self.others, shown) if self.others else [""],
        }

    def _numbers(self, axis: int, picks: Array | slice) -> Array | None:
        own = self.layout.coordinates.get(self.layout.dims[axis])
        if not own or own.values.dtype.kind not in "iuf":
            return None
        values = np.asarray(own.values[picks], float)
        return values if np.isfinite(values).all() else None

    def _rises(self, axis: int) -> bool:
        """Whether position 0 goes at the bottom, or at the left."""
        layout, dim = self.layout, self.layout.dims[axis]
        if (values := self._numbers(axis, _thinned(layout.shape[axis]))) is not None:
            sinks = (
                axis == self.up
                and str(layout.coordinates[dim].attrs.get("positive")).lower() == "down"
            )
            return bool(np.median(np.diff(values)) > 0) != sinks
        for name, one in layout.coordinates.items():  # The latitudes of a curved grid.
            if (
                axis == self.up
                and _UP.fullmatch(name)
                and dim in one.dims
                and one.values.dtype.kind == "f"
            ):
                sample = one.values[tuple(map(_thinned, one.values.shape))]
                steps = np.nan_to_num(np.diff(sample, axis=one.dims.index(dim)))
                return bool(np.sign(steps).sum() > 0)
        return axis != self.up  # As in a picture.


def _thinned(length: int) -> slice:
    return slice(0, length, 1 + length // 300)
