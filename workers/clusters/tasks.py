"""What runs on the workers for the Dask back end. Every task can be repeated."""

from collections.abc import Callable, Iterator, MutableMapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, Block, Index, PerRow, Values, Window, combine, for_rows
from lrcore.engine.run import check_interruption
from lrcore.engine.sources import View, take
from workers.storage.workspace import Attempt

# A block's state: arrays in memory, or the names of files in the workspace.
Kept = dict[str, Any]
Held = Values | None  # A partition's data, if its worker keeps it.


class Partition(NamedTuple):
    """Blocks that one task works through."""

    view: View
    spans: list[slice]
    attempt: Attempt

    @property
    def rows(self) -> slice:
        return slice(self.spans[0].start, self.spans[-1].stop)


class Stepped(NamedTuple):
    states: list[Kept]
    total: Any


class Sealed:
    """Hides a value from Dask, which would otherwise search it for futures."""

    def __init__(self, value: Any):
        self.value = value


def load(partition: Partition) -> Values:
    return partition.view.read_stored(partition.rows, slice(0, partition.view.shape[1]))


class Round(NamedTuple):
    """A partition's part in one round."""

    function: Callable[..., object]
    own: dict[int, PerRow]  # Its rows of those arguments, by position.
    spill: str | None  # If new state goes to files, a tag for their names.


def step(
    partition: Partition, part: Round, shared: Sealed, data: Held, before: Stepped | Sealed
) -> Stepped:
    function, own, spill = part
    arguments = [own.get(position, item) for position, item in enumerate(shared.value)]
    states = before.value if isinstance(before, Sealed) else before.states
    after: list[Kept] = []
    total: list[Any] = []
    for rows, kept in zip(partition.spans, states, strict=True):
        check_interruption()
        state = _State(kept, partition.attempt)
        block = Block(rows, partial(_rows, partition, data, rows), state, state.is_shared)
        total = [
            combine([*total, function(block, *for_rows(arguments, rows, partition.rows.start))])
        ]
        after.append(
            _saved(state.kept, partition.attempt, f"{spill}-{rows.start}") if spill else state.kept
        )
    return Stepped(after, total[0])


def outcome(with_states: bool, stepped: Stepped) -> tuple[Any, list[Any]]:
    """The part of a step that goes back to the driver: its sum, and what is left of the state."""
    empty = not any(stepped.states)
    return stepped.total, [stepped.states if with_states or empty else None]


def add(*parts: Any) -> Any:
    return combine(parts)


def persist(partition: Partition, tag: str, stepped: Stepped) -> list[Kept]:
    pairs = zip(partition.spans, stepped.states, strict=True)
    return [_saved(kept, partition.attempt, f"{tag}-{rows.start}") for rows, kept in pairs]


def piece(partition: Partition, rows: Index, columns: Index, data: Held) -> Values:
    """A window's share of one partition."""
    if data is None:
        return partition.view.read(rows, columns)
    first = partition.rows.start
    own = slice(rows.start - first, rows.stop - first) if isinstance(rows, slice) else rows - first
    values = partition.view.expanded(take(data, own, columns))
    return values if sparse.issparse(values) else np.ascontiguousarray(values)


def on_pieces(window: Window, *pieces: Values) -> list[Any]:
    stack: Any = partial(sparse.vstack, format="csr") if sparse.issparse(pieces[0]) else np.vstack
    return [window.function(stack(pieces), *window.arguments)]


def on_windows(partition: Partition, windows: Sequence[Window], data: Held) -> list[Any]:
    values = []
    for rows, columns, function, arguments in windows:
        check_interruption()
        values.append(function(piece(partition, rows, columns, data), *arguments))
    return values


def on_calls(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    values = []
    for call in calls:
        check_interruption()
        values.append(call())
    return values


def _rows(partition: Partition, data: Held, rows: slice) -> Values:
    return piece(partition, rows, slice(0, partition.view.shape[1]), data)


def _saved(kept: Kept, attempt: Attempt, tag: str) -> Kept:
    return {
        name: value if isinstance(value, str) else attempt.save(f"{tag}-{name}", value)
        for name, value in kept.items()
    }


class _State(MutableMapping[str, Array]):
    """A block's state, read from its files only as far as the step uses it."""

    def __init__(self, kept: Kept, attempt: Attempt):
        self.kept, self._before, self._attempt = dict(kept), kept, attempt
        self._read: dict[str, Array] = {}

    def is_shared(self, name: str) -> bool:
        return self.kept[name] is self._before.get(name) and not isinstance(self.kept[name], str)

    def __getitem__(self, name: str) -> Array:
        value = self.kept[name]
        if isinstance(value, str) and value not in self._read:
            self._read[value] = self._attempt.load(value)
        return self._read[value] if isinstance(value, str) else value

    def __setitem__(self, name: str, value: Array) -> None:
        self.kept[name] = value

    def __delitem__(self, name: str) -> None:
        del self.kept[name]

    def __contains__(self, name: object) -> bool:
        return name in self.kept

    def __iter__(self) -> Iterator[str]:
        return iter(self.kept)

    def __len__(self) -> int:
        return len(self.kept)

    def clear(self) -> None:
        self.kept.clear()
