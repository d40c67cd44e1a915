"""What a matrix's rows and columns are called."""

import contextlib
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from lrcore.containers.unfolding import Unfolding, picked
from lrcore.engine.sources import InfiniteValue
from lrcore.errors import InputError

SampleAxis = int | str | Sequence[int | str] | None
# An attribute of the coordinates that name an axis's positions, where it takes several or they
# had a name of their own: a table's date and time, say. Its value is that name.
LABEL = "lrcore_label"


TIME = re.compile(r"t|(.*[_ ])?(time|date|datetime|timestamp|frame|day|month|year)s?", re.I)


class Coordinate(NamedTuple):
    dims: tuple[str, ...]
    values: Any  # A NumPy array, a pandas index, or a long array that is read as it is indexed.
    attrs: dict[str, Any]


class Variable(NamedTuple):
    """One of several that are decomposed together."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Layout(Unfolding):
    """With the names and labels of the axes.

    Pickled results hold this class, so it stays here and new fields have defaults.
    """

    names: tuple[str, ...] | None = None
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    variables: tuple[Variable, ...] = ()

    @property
    def dims(self) -> tuple[str, ...]:
        """The axes' own names, or else ones that say what they are."""
        if self.names:
            return self.names
        found: dict[int, str] = {}
        for word, axes in (("sample", self.sample_axes), ("feature", self.feature_axes)):
            found |= {axis: f"{word}_{k}" if axes[1:] else word for k, axis in enumerate(axes)}
        return tuple(found[axis] for axis in sorted(found))

    def without_channels(self) -> Self:
        names = self.names and picked(self.names, self.image_axes)
        return replace(super().without_channels(), names=names, variables=())

    def labels(self, axis: int) -> dict[str, Any]:
        """What names the positions along an axis: none, one or several vectors, by name."""
        dim = self.dims[axis]
        along = {name: one for name, one in self.coordinates.items() if one.dims == (dim,)}
        marked = {one.attrs[LABEL]: one.values for one in along.values() if LABEL in one.attrs}
        return marked or ({dim: along[dim].values} if dim in along else {})

    def name_row(self, number: int) -> str:
        return self._name(self.sample_axes, np.unravel_index(number, self.samples))

    def name_column(self, number: int) -> str:
        return self._name(self.feature_axes, np.unravel_index(number, self.features))

    def name_entry(self, where: Sequence[int]) -> str:
        axes = range(len(self.shape))
        return self._name(axes, where) if self.names else f"index {tuple(where)}"

    def _name(self, axes: Sequence[int], where: Sequence[Any]) -> str:
        words = []
        for axis, at in zip(axes, where, strict=True):
            labels = [values[at] for values in self.labels(axis).values()]
            word = joined_text(labels) or str(at)
            word = repr(word[:60]) if any(isinstance(one, str) for one in labels) else word
            words.append(f"{self.dims[axis]}={word}" if self.names and len(axes) > 1 else word)
        return words[0] if len(words) == 1 else f"({', '.join(words)})"


@contextlib.contextmanager
def labelled_errors(layout: Layout) -> Iterator[None]:
    """In the user's terms: sources know an entry only by its row and column."""
    try:
        yield
    except InfiniteValue as error:
        place = layout.name_entry([int(at) for at in layout.positions(*error.args)])
        raise InputError(error.at(place)) from None
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"The arithmetic broke down ({error}). That happens where whole rows or columns are "
            "vastly larger than the rest. If a number such as 1e20 marks gaps, give it as "
            "`missing_value`; if columns are in such units, set `scale_columns`."
        ) from error


def label_text(label: object) -> str:
    if isinstance(label, float | np.floating):
        return "" if np.isnan(label) else f"{label:.{7 if isinstance(label, np.float32) else 12}g}"
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto")).replace("T", " ")
    return str(label).removesuffix(" 00:00:00") if hasattr(label, "hour") else str(label)


def joined_text(labels: Sequence[object]) -> str:
    """The labels of one position, such as its date and its time."""
    return " ".join(filter(None, map(label_text, labels)))


def usable_names(names: Sequence[object]) -> tuple[str, ...] | None:
    text = tuple(map(str, names))
    return text if len(set(text)) == len(text) and not {None, ""} & set(names) else None


def free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def sample_axes_of(
    sample_axis: SampleAxis, names: Sequence[str | None], everything_allowed: bool = False
) -> tuple[int, ...]:
    given = sample_axis if isinstance(sample_axis, list | tuple) else [sample_axis]
    axes = [0 if sample_axis is None else _axis(one, names) for one in given]
    if not axes or len(set(axes)) < len(axes) or len(axes) >= len(names) + everything_allowed:
        raise InputError(
            f"`sample_axis` is {sample_axis!r}. Name each axis at most once, and leave at least "
            "one each for the samples and the features."
        )
    return tuple(sorted(axes))


def _axis(given: Any, names: Sequence[str | None]) -> int:
    if isinstance(given, str) and given in names:
        return names.index(given)
    whole = isinstance(given, int | np.integer) and not isinstance(given, bool)
    if whole and -len(names) <= given < len(names):
        return int(given) % len(names)
    choices = ", ".join([*(name for name in names if name), f"0 to {len(names) - 1}"])
    raise InputError(f"There is no axis {given!r}. Set `sample_axis` to one of: {choices}.")
