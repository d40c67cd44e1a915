"""How an array's axes make a matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lrcore.engine.blocks import Array

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Unfolding:
    """The sample axes unfold to the rows, and the others to the columns, each in their order."""

    shape: tuple[int, ...]
    sample_axes: tuple[int, ...] = (0,)

    @property
    def feature_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.sample_axes)

    @property
    def order(self) -> tuple[int, ...]:
        """The axes, samples first."""
        return self.sample_axes + self.feature_axes

    @property
    def image_axes(self) -> list[int]:
        """Of a video: all but its channels."""
        return sorted(self.sample_axes + self.feature_axes[:2])

    @property
    def samples(self) -> tuple[int, ...]:
        return picked(self.shape, self.sample_axes)

    @property
    def features(self) -> tuple[int, ...]:
        return picked(self.shape, self.feature_axes)

    @property
    def stacked(self) -> tuple[int, ...]:
        """The number of samples, then the shape of one."""
        return (math.prod(self.samples), *self.features)

    @property
    def unfolded(self) -> tuple[int, int]:
        return math.prod(self.samples), math.prod(self.features)

    def without_channels(self) -> Self:
        """Of a video's masks."""
        kept = self.image_axes
        axes = tuple(map(kept.index, self.sample_axes))
        return replace(self, shape=picked(self.shape, kept), sample_axes=axes)

    def by_axis(self, for_samples: Sequence[T], for_features: Sequence[T]) -> tuple[T, ...]:
        """One item for each axis, in the array's own order."""
        return picked((*for_samples, *for_features), np.argsort(self.order).tolist())

    def unfold(self, array: Array) -> Array:
        """To the `stacked` shape."""
        return array.transpose(self.order).reshape(self.stacked)

    def fold(self, matrix: Array) -> Array:
        return matrix.reshape(self.samples + self.features).transpose(np.argsort(self.order))

    def positions(self, rows: ArrayLike, columns: ArrayLike) -> tuple[Array, ...]:
        """Where entries of the matrix lie in the array: an index for each axis."""
        down = np.unravel_index(np.asarray(rows), self.samples)
        return self.by_axis(down, np.unravel_index(np.asarray(columns), self.features))


def picked(values: Sequence[T], axes: Sequence[int]) -> tuple[T, ...]:
    return tuple(values[axis] for axis in axes)
