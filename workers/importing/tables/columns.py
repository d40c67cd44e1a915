"""What a table's columns are for, and how its labels are kept, whatever file it came from."""

import itertools
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

from lrcore.containers.layout import LABEL, Coordinate, free_name
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.importing.loaded import Loaded, Options
from workers.importing.tables import long_form, pivot
from workers.importing.tables.bounds import Bounds
from workers.importing.tables.labels import Batch, Labels

MARKERS = (-200, -999, -9999, -99999)
_KEY = re.compile(r"|unnamed: 0|index|(.*[_ ])?id|date|time|datetime|timestamp|year", re.I)
_CLOCK = re.compile(
    r"(^|[^a-z])(t|ts|time|timestamp|date|epoch|unix|utc|elapsed|frame|step)($|[^a-z])", re.I
)


class Columns(NamedTuple):
    """Positions in the table, whose `header` may be empty."""

    header: list[str]
    labels: list[int]
    values: list[int]
    empty: Sequence[int] = ()

    def name(self, column: int) -> str:
        return self.header[column] if column < len(self.header) else ""

    def arranged(self, sample: dict[int, Array], ids: list[int], options: Options) -> "Columns":
        """Some columns of numbers are labels, by the options or by a `sample` of each.

        So are the `ids`, unless all are: as numbers they would lose digits, or zeros in front.
        """
        if options.pivot:
            row, column, value = map(self._find, options.pivot)
            if len({row, column, value}) < 3 or value not in self.values:
                raise InputError(
                    f"--pivot is {','.join(options.pivot)}. Name three different columns: those of "
                    "the rows' labels, the columns' labels, and the numbers."
                )
            return self._replace(labels=[row, column], values=[value], empty=())
        count = options.label_columns
        rest = [k for k in self.values if k not in ids or k == count] or self.values
        if count is None:
            leading = list(itertools.takewhile(lambda c: self._is_key(c, sample), rest[:-1]))
        else:
            leading = [column for column in self.values if column < count]
        keys = sorted({*self.values} - {*rest} | {*leading})
        if keys == self.values:
            raise InputError("That leaves no column of numbers. Lower --label-columns.")
        values = sorted({*self.values} - {*keys})
        return self._replace(labels=sorted([*self.labels, *keys]), values=values)

    def _find(self, name: str) -> int:
        count = max(*self.labels, *self.values, len(self.header) - 1, 0) + 1
        if name in self.header:
            return self.header.index(name)
        if name.isdecimal() and 1 <= int(name) <= count:
            return int(name) - 1
        choices = ", ".join(filter(None, self.header[:40])) or f"1 to {count}"
        raise InputError(f"The table has no column {name!r}. Give --pivot three of: {choices}.")

    def _is_key(self, column: int, sample: dict[int, Array]) -> bool:
        if self.header and _KEY.fullmatch(self.name(column)):
            return True
        own = sample.get(column, np.empty(0))
        steps = np.diff(own)
        if len(own) < 3 or own[0] == own[-1] or not ((steps >= 0).all() or (steps <= 0).all()):
            return False
        is_moment = long_form.are_moments(own)
        others = [abs(one[0]) for k, one in sample.items() if k > column]
        stands_out = is_moment and not any(own[0] / 10 < other < 10 * own[0] for other in others)
        return bool(_CLOCK.search(self.name(column)) or stands_out)


def is_long_integer(text: str) -> bool:
    """One of 64 bits, past where a double holds them all."""
    return bool(re.fullmatch(r"[+-]?\d{16,20}", text)) and 2**53 < abs(int(text)) < 2**64


@dataclass
class LoadedTable(Loaded):
    """Either its `slabs` can be read; or its `batches`, which are the rows as the file has them."""

    batches: Iterable[Batch] = ()
    columns: Columns = field(default_factory=lambda: Columns([], [], []))
    first_rows: list[list[str]] = field(default_factory=list)  # As text, if the file has that.

    def read_from(
        self,
        batches: Iterable[Batch],
        share_read: Callable[[], float],
        columns: Columns,
        options: Options,
    ) -> None:
        self.batches, self.columns = batches, columns
        self.slabs = _slabs(self, share_read, options)


def _slabs(
    loaded: LoadedTable, share_read: Callable[[], float], options: Options
) -> Iterator[Array]:
    """Passes the numbers on, and then describes the table."""
    form: dict[str, Any] = loaded.origin.setdefault("table", {})
    columns, bounds = loaded.columns, Bounds(options.missing_value)
    form["header"] = bool(columns.header)

    def watched(part_of_work: float) -> Iterator[Batch]:
        sought = [marker for marker in MARKERS if marker != options.missing_value]
        seen: set[int] = set()
        for batch in loaded.batches:
            low = batch.numbers[batch.numbers <= max(MARKERS)]
            seen.update(marker for marker in sought if marker in low)
            loaded.tell(part_of_work * share_read())
            yield batch
        loaded.origin["markers"] = [marker for marker in sought if marker in seen]

    if options.pivot:
        names = [columns.name(column) for column in columns.labels]
        slabs = pivot.pivoted(watched(0.5), names, loaded)
        form["pivot"] = [*names, columns.name(columns.values[0])]
    else:
        slabs = _as_it_stands(watched(1), columns, loaded, options)
    yield from itertools.starmap(bounds.taken_from, slabs)
    bounds.describe(loaded)
    pa.default_memory_pool().release_unused()  # It would count against the fit's memory.


def _as_it_stands(
    batches: Iterable[Batch], columns: Columns, loaded: Loaded, options: Options
) -> Iterator[tuple[Array, Array | None]]:
    may_be_long = len(columns.values) <= long_form.MOST_COLUMNS and options.label_columns is None
    labels, joined, samples = [Labels() for _ in columns.labels], Labels(), long_form.Samples()
    for batch in batches:
        for kept, words in zip(labels, batch.labels, strict=True):
            kept.extend(words)
        if labels[1:]:
            joined.extend(compute.binary_join_element_wise(*batch.labels, " "))
        if may_be_long:
            samples.add(batch)
        yield batch.numbers, batch.sides
    every = columns.labels + columns.values
    if likely := samples.likely_pivot([columns.name(k) or str(k + 1) for k in every]):
        loaded.origin["likely_pivot"] = likely
        loaded.warnings.append(
            "The table seems to have a row for each reading, so it is not the matrix itself. "
            f"Give --pivot {shlex.quote(','.join(likely))}; or --label-columns, if it is."
        )
    _keep_labels(labels, joined, columns, loaded)


def _keep_labels(labels: list[Labels], joined: Labels, columns: Columns, loaded: Loaded) -> None:
    coordinates, taken = loaded.coordinates, ["column"]
    if columns.header:
        names = [columns.name(column) or str(column) for column in columns.values]
        coordinates["column"] = Coordinate(("column",), names, {})
    kept: dict[int, str | None] = dict.fromkeys(columns.empty)
    if labels:
        coordinates["row"] = Coordinate(("row",), joined.values(), {})
        shown = (columns.name(column) or f"column {column + 1}" for column in columns.labels)
        loaded.notes.append(f"Kept as row labels: {', '.join(shown)}.")
    for number, (column, values) in enumerate(zip(columns.labels, labels, strict=True)):
        kept[column] = name = f"row_{number}" if labels[1:] else "row"
        taken.append(free_name(columns.name(column) or name, taken))
        coordinates[name] = Coordinate(("row",), values.values(), {LABEL: taken[-1]})
    if columns.empty:
        loaded.notes.append(f"Left out as empty: {', '.join(map(columns.name, columns.empty))}.")
    order = sorted([*kept, *columns.values])
    loaded.origin["table"]["others"] = [
        {"position": order.index(column), "name": columns.name(column), "coordinate": kept[column]}
        for column in sorted(kept)
    ]
