"""Tables with a row for each reading: noticing them, and turning them into a matrix."""

import itertools
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.errors import InputError
from workers.importing.loaded import SLAB_ENTRIES
from workers.importing.sizes import refuse_nearly_empty

MOST_COLUMNS = 4  # Of numbers; a wider table is a matrix as it stands.


def pivoted(
    keys: Sequence[Sequence[str]], values: Array, names: Sequence[str]
) -> tuple[list[str], list[str], Iterator[Array]]:
    """The rows' labels, the columns' labels, and the matrix in slabs."""
    (rows, i), (columns, j) = _numbered(keys[0], in_order=True), _numbered(keys[1])
    refuse_nearly_empty(
        f"The pivot of {names[0]} by {names[1]}",
        (len(rows), len(columns)),
        len(values),
        "Give --pivot columns whose labels repeat, or save a sparse matrix, such as an .mtx file.",
    )
    flat = i * len(columns) + j
    order = np.argsort(flat, kind="stable")
    flat, values = flat[order], values[order]
    if (repeats := order[1:][np.diff(flat) == 0]).size:
        raise InputError(
            f"{names[0]} {keys[0][repeats[0]]!r} has more than one value for {names[1]} "
            f"{keys[1][repeats[0]]!r}, and {len(repeats)} rows repeat another in all. Average or "
            "remove the repeats, or give --pivot other columns."
        )

    def slabs() -> Iterator[Array]:
        for run in cut(len(rows), max(SLAB_ENTRIES // len(columns), 1)):
            slab, first = (
                np.full((run.stop - run.start, len(columns)), np.nan),
                run.start * len(columns),
            )
            own = slice(*np.searchsorted(flat, [first, first + slab.size]))
            slab.flat[flat[own] - first] = values[own]
            yield slab

    return rows, columns, slabs()


def _numbered(labels: Sequence[str], in_order: bool = False) -> tuple[list[str], Array]:
    """The distinct labels as they appear; `in_order` sorts numbers and ISO dates."""
    distinct = list(dict.fromkeys(labels))
    if in_order and all(re.fullmatch(r"-?\d+(\.\d*)?", label) for label in distinct):
        distinct.sort(key=Decimal)
    elif in_order and all(re.match(r"\d{4}-\d\d", label) for label in distinct):
        distinct.sort()
    numbers = {label: number for number, label in enumerate(distinct)}
    return distinct, np.fromiter(map(numbers.__getitem__, labels), np.int64, len(labels))


def likely_pivot(
    labels: Sequence[Sequence[str]], numbers: Array, names: Sequence[str]
) -> list[str]:
    """Two columns are keys if each repeats, yet together they name each row, as in a grid."""
    codes = {k: _numbered(column)[1] for k, column in enumerate(labels)}
    for k, column in enumerate(numbers.T, len(labels)):
        if (column == column.round()).all():
            codes[k] = np.unique(column, return_inverse=True)[1]
    count = len(numbers)
    for a, b in itertools.combinations(codes, 2):
        sizes = codes[a].max() + 1, codes[b].max() + 1
        rest = [k for k in range(len(labels), len(names)) if k not in (a, b)]
        is_grid = min(sizes) > 1 and max(sizes) <= 0.6 * count and sizes[0] * sizes[1] < 20 * count
        is_clock = b < len(labels) and re.fullmatch(r"\d\d?[:.]\d\d.*", labels[b][0])
        if is_grid and not is_clock and len(rest) in (1, 2):
            pairs = len(np.unique(codes[a] * sizes[1] + codes[b]))
            # Unrelated columns would repeat some pairs by chance.
            by_chance = sizes[0] * sizes[1] * -np.expm1(-count / sizes[0] / sizes[1])
            if count - pairs < 0.2 * (count - by_chance) - 0.5:
                keys = (a, b) if a < len(labels) or sizes[0] >= sizes[1] else (b, a)
                return [names[k] for k in (*keys, rest[-1])]
    return []
