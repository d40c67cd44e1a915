"""What was learned to be normal, how a table is cut to apply it, and its stored form."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.normal.amounts import Scale
from lrcore.normal.errors import ErrorLaw
from lrcore.normal.factors import Factors, OwnSeries
from lrcore.normal.gaussian import Gaussian
from lrcore.normal.joint import Joint
from lrcore.normal.sparing import Fences, Sparing

MOST_COLUMNS = 512  # That get a covariance.
TURNED_SPAN = 2048


class Spans(NamedTuple):
    """An axis is mended in fixed spans, each with a halo, so that the answer for a line does not
    depend on how the work is cut. With a `core` of 0, lines do not depend on each other."""

    core: int = 0
    halo: int = 0

    @classmethod
    def of_rows(cls, width: int) -> "Spans":
        """Each length transforms quickly, and with few columns stays in cache."""
        if width > MOST_COLUMNS:
            return cls(256, 32)
        return cls(8192, 224) if width <= 32 else cls(2048 if width <= 128 else 1024, 128)

    @property
    def length(self) -> int:
        return self.core + 2 * self.halo

    def over(self, wanted: slice, total: int) -> list[tuple[slice, slice]]:
        """The spans that hold the `wanted` lines: what each gives of them, and what it reads."""
        if not self.core or total < 2 * self.length:
            return [(wanted, slice(0, total) if self.core else wanted)]
        spans = []
        for start in range(wanted.start - wanted.start % self.core, wanted.stop, self.core):
            first = min(max(start - self.halo, 0), total - self.length)
            own = slice(max(start, wanted.start), min(start + self.core, wanted.stop))
            spans.append((own, slice(first, first + self.length)))
        return spans

    def whole(self, total: int) -> int:
        """How many lines a span gives."""
        return total if total < 2 * self.length else self.core

    def reach(self, wanted: slice, total: int) -> slice:
        spans = self.over(wanted, total)
        return slice(spans[0][1].start, spans[-1][1].stop)


class Normal(NamedTuple):
    """`factors` is the first stage's answer, at most one of the next three improves on it, and
    `sparing` takes back what they would replace in vain."""

    ordered: bool
    factors: Factors
    joint: Joint | None = None  # A covariance of the columns.
    turned: Joint | None = None  # A covariance of the rows, which are few.
    own_series: OwnSeries | None = None
    sparing: Sparing | None = None

    @property
    def plain(self) -> bool:
        """Whether fills and outliers are the first stage's, but for empty rows."""
        return not (self.joint or self.turned or self.own_series or self.sparing)

    @property
    def spans(self) -> tuple[Spans, Spans]:
        """Of the rows and of the columns."""
        whole, rows = Spans(MOST_COLUMNS), Spans.of_rows(self.factors.width)
        if self.joint:
            return rows if self.joint.gaussian.ordered else rows._replace(halo=0), whole
        if self.turned:
            return whole, Spans(TURNED_SPAN)
        in_spans = self.own_series or (self.sparing and not self.sparing.fences)
        return rows if in_spans else Spans(), whole if self.sparing else Spans()

    def reach(self, rows: slice, columns: slice, height: int) -> tuple[slice, slice]:
        """The window that mending this tile reads, in a table of so many rows."""
        along, across = self.spans
        return along.reach(rows, height), across.reach(columns, self.factors.width)

    def tile_shape(self, height: int, entries: int) -> tuple[int, int]:
        """Tiles that waste no work: of whole spans, and otherwise of about so many entries."""
        (along, across), width = self.spans, self.factors.width
        tall, wide = along.whole(height), across.whole(width)
        wide = wide or min(width, max(entries // (tall or min(height, 64)), 1))
        return tall or min(height, max(entries // wide, 1)), wide

    def to_arrays(self) -> dict[str, Array]:
        return _flattened(self, "")

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Normal":
        normal = _rebuilt(cls, arrays, "")
        assert isinstance(normal, cls)
        return normal


_PARTS: dict[str, type] = {
    "factors": Factors,
    "joint": Joint,
    "turned": Joint,
    "scores": Joint,
    "own_series": OwnSeries,
    "gaussian": Gaussian,
    "errors": ErrorLaw,
    "sparing": Sparing,
    "fences": Fences,
    "amounts": Scale,
}


def _flattened(record: NamedTuple, prefix: str) -> dict[str, Array]:
    arrays = {}
    for name, value in record._asdict().items():
        if name not in _PARTS:
            arrays[prefix + name] = np.asarray(value)
        elif value is not None:
            arrays |= _flattened(value, f"{prefix}{name}.")
    return arrays


def _rebuilt(kind: type, arrays: Mapping[str, Array], prefix: str) -> object:
    if not any(key.startswith(prefix) for key in arrays):
        return None
    fields = {}
    for name in kind.__annotations__:
        if name in _PARTS:
            fields[name] = _rebuilt(_PARTS[name], arrays, f"{prefix}{name}.")
        else:
            array = np.asarray(arrays[prefix + name])
            fields[name] = array if array.ndim else array.item()
    return kind(**fields)
