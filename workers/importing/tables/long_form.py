"""Notices a table that has a row for each reading."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from lrcore.engine.blocks import Array
from workers.importing.tables.labels import Batch

MOST_COLUMNS = 4  # Of numbers; a wider table is a matrix as it stands.
SAMPLED_ROWS = 1 << 17
MOST_KEYS = 6
_VALUE = re.compile(r"(^|[^a-z])(value|val|rating|score|stars|reading|result)s?($|[^a-z])", re.I)
_NO_VALUE = re.compile(r"(^|[^a-z])(ts|timestamp|date|epoch|id|flag|qc|quality)s?($|[^a-z])", re.I)


class _Rows(NamedTuple):
    numbers: Array
    labels: list[pa.Array]

    @classmethod
    def joined(cls, several: Sequence["_Rows"]) -> "_Rows":
        numbers, labels = zip(*several, strict=True)
        return cls(np.concatenate(numbers), list(map(pa.concat_arrays, zip(*labels, strict=True))))


class Samples:
    """For each column that may be a key, all the rows with some of its values.

    Keys then repeat as they do in the whole table, however it is sorted.
    """

    def __init__(self) -> None:
        self._rows: list[_Rows] = []
        self._count = 0
        self._samples: dict[int, _Sample] | None = None

    def add(self, batch: Batch) -> None:
        self._rows.append(_Rows(batch.numbers, batch.labels))
        self._count += len(batch.numbers)
        if self._count > SAMPLED_ROWS or self._samples is not None:
            rows, self._rows = _Rows.joined(self._rows), []
            if self._samples is None:
                self._samples = {key: _Sample(key) for key in list(_codes(rows))[:MOST_KEYS]}
            for sample in self._samples.values():
                sample.add(rows)

    def likely_pivot(self, names: Sequence[str]) -> list[str]:
        if self._rows:
            return _likely_pivot(_Rows.joined(self._rows), names, None)
        found = (
            _likely_pivot(_Rows.joined(sample.rows), names, key)
            for key, sample in (self._samples or {}).items()
        )
        return next(filter(None, found), [])


class _Sample:
    def __init__(self, key: int):
        self._key, self._bar, self.rows = key, 1 << 64, list[_Rows]()

    def add(self, batch: _Rows) -> None:
        self.rows.append(self._kept(batch))
        while sum(len(one.numbers) for one in self.rows) > SAMPLED_ROWS:
            self._bar //= 2
            self.rows = [self._kept(_Rows.joined(self.rows))]

    def _kept(self, batch: _Rows) -> _Rows:
        if self._key < len(batch.labels):
            keys = batch.labels[self._key].to_numpy(zero_copy_only=False)
        else:
            keys = batch.numbers[:, self._key - len(batch.labels)]
        kept = pd.util.hash_array(keys, categorize=False) < self._bar
        return _Rows(batch.numbers[kept], [one.filter(pa.array(kept)) for one in batch.labels])


def _codes(rows: _Rows) -> dict[int, Array]:
    """For each column of labels or of whole numbers: which of its values each row has."""
    labels, numbers = rows.labels, rows.numbers
    codes = {
        k: one.dictionary_encode().indices.to_numpy().astype(int) for k, one in enumerate(labels)
    }
    for k, column in enumerate(numbers.T, len(labels)):
        if (column == column.round()).all():
            codes[k] = np.unique(column, return_inverse=True)[1]
    return codes


def _likely_pivot(rows: _Rows, names: Sequence[str], key: int | None) -> list[str]:
    """Two columns are keys if each repeats, yet together they name each row, as in a grid."""
    labels, codes, count = rows.labels, _codes(rows), len(rows.numbers)
    for a, b in itertools.combinations(codes if count else (), 2):
        if key not in (None, a, b):
            continue
        sizes = codes[a].max() + 1, codes[b].max() + 1
        rest = [k for k in range(len(labels), len(names)) if k not in (a, b)]
        is_grid = min(sizes) > 1 and max(sizes) <= 0.6 * count
        is_clock = b < len(labels) and re.fullmatch(r"\d\d?[:.]\d\d.*", labels[b][0].as_py())
        if is_grid and not is_clock and rest:
            pairs = len(np.unique(codes[a] * sizes[1] + codes[b]))
            # Unrelated columns would repeat some pairs by chance.
            by_chance = sizes[0] * sizes[1] * -np.expm1(-count / sizes[0] / sizes[1])
            # Few of a sparse grid's pairs would, so it takes more to rule chance out.
            doubt = 0.5 if sizes[0] * sizes[1] < 20 * count else 3
            values = _likely_values(rows, names, rest)
            is_one_value = len(rest) < 3 or len(values) == 1
            if is_one_value and count - pairs < 0.2 * (count - by_chance) - doubt:
                keys = (a, b) if a < len(labels) or sizes[0] >= sizes[1] else (b, a)
                return [names[k] for k in (*keys, values[-1])]
    return []


def _likely_values(rows: _Rows, names: Sequence[str], columns: list[int]) -> list[int]:
    """Those that are named as readings are; or else those that are no time, id or flag."""
    firsts = rows.numbers[:1000].T
    others = [
        k
        for k in columns
        if not (_NO_VALUE.search(names[k]) or are_moments(firsts[k - len(rows.labels)]))
    ]
    return [k for k in others if _VALUE.search(names[k])] or others or columns


def are_moments(numbers: Array) -> bool:
    """Seconds since 1970, or their thousandths and so on, from 1985 to 2100; or 20240131."""
    ranges = [(5e8 * 1000**k, 4.1e9 * 1000**k) for k in range(4)] + [(1.9e7, 2.1e7)]
    return any(low < numbers.min() and numbers.max() < high for low, high in ranges)
