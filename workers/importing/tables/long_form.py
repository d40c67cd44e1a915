"""Notices a table that has a row for each reading."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from lrcore.engine.blocks import Array
from workers.importing.tables.labels import Batch

MOST_COLUMNS = 4  # Of numbers; a wider table is a matrix as it stands.
SAMPLED_ROWS = 1 << 17
MOST_KEYS = 6


class Samples:
    """For each column that may be a key, all the rows with some of its values.

    Keys then repeat as they do in the whole table, however it is sorted.
    """

    def __init__(self) -> None:
        self._rows: list[Batch] = []
        self._count = 0
        self._samples: dict[int, _Sample] | None = None

    def add(self, batch: Batch) -> None:
        self._rows.append(batch)
        self._count += len(batch.numbers)
        if self._count > SAMPLED_ROWS or self._samples is not None:
            rows, self._rows = Batch.joined(self._rows), []
            if self._samples is None:
                self._samples = {key: _Sample(key) for key in list(_codes(rows))[:MOST_KEYS]}
            for sample in self._samples.values():
                sample.add(rows)

    def likely_pivot(self, names: Sequence[str]) -> list[str]:
        if self._rows:
            return _likely_pivot(Batch.joined(self._rows), names, None)
        found = (
            _likely_pivot(Batch.joined(sample.rows), names, key)
            for key, sample in (self._samples or {}).items()
        )
        return next(filter(None, found), [])


class _Sample:
    def __init__(self, key: int):
        self._key, self._bar, self.rows = key, 1 << 64, list[Batch]()

    def add(self, batch: Batch) -> None:
        self.rows.append(self._kept(batch))
        while sum(len(one.numbers) for one in self.rows) > SAMPLED_ROWS:
            self._bar //= 2
            self.rows = [self._kept(Batch.joined(self.rows))]

    def _kept(self, batch: Batch) -> Batch:
        if self._key < len(batch.labels):
            keys = batch.labels[self._key].to_numpy(zero_copy_only=False)
        else:
            keys = batch.numbers[:, self._key - len(batch.labels)]
        kept = pd.util.hash_array(keys, categorize=False) < self._bar
        return Batch(batch.numbers[kept], [one.filter(pa.array(kept)) for one in batch.labels])


def _codes(rows: Batch) -> dict[int, Array]:
    """For each column of labels or of whole numbers: which of its values each row has."""
    labels, numbers = rows.labels, rows.numbers
    codes = {
        k: one.dictionary_encode().indices.to_numpy().astype(int) for k, one in enumerate(labels)
    }
    for k, column in enumerate(numbers.T, len(labels)):
        if (column == column.round()).all():
            codes[k] = np.unique(column, return_inverse=True)[1]
    return codes


def _likely_pivot(rows: Batch, names: Sequence[str], key: int | None) -> list[str]:
    """Two columns are keys if each repeats, yet together they name each row, as in a grid."""
    labels, codes, count = rows.labels, _codes(rows), len(rows.numbers)
    for a, b in itertools.combinations(codes if count else (), 2):
        if key not in (None, a, b):
            continue
        sizes = codes[a].max() + 1, codes[b].max() + 1
        rest = [k for k in range(len(labels), len(names)) if k not in (a, b)]
        is_grid = min(sizes) > 1 and max(sizes) <= 0.6 * count and sizes[0] * sizes[1] < 20 * count
        is_clock = b < len(labels) and re.fullmatch(r"\d\d?[:.]\d\d.*", labels[b][0].as_py())
        if is_grid and not is_clock and len(rest) in (1, 2):
            pairs = len(np.unique(codes[a] * sizes[1] + codes[b]))
            # Unrelated columns would repeat some pairs by chance.
            by_chance = sizes[0] * sizes[1] * -np.expm1(-count / sizes[0] / sizes[1])
            if count - pairs < 0.2 * (count - by_chance) - 0.5:
                keys = (a, b) if a < len(labels) or sizes[0] >= sizes[1] else (b, a)
                return [names[k] for k in (*keys, rest[-1])]
    return []
