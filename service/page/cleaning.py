"""What cleaning does to one column or one map. The second stage mends their surroundings with
them, so those are kept for the next click."""

import contextlib
from functools import lru_cache

import numpy as np

from lrcore.engine.blocks import Array, Index
from workers.storage.stored_result import StoredResult, Unavailable

KEPT_ENTRIES = 1 << 21
LONGEST_RUN = 256  # Of maps.


def parts_of(result: StoredResult, rows: Index, columns: Index, *names: str) -> dict[str, Array]:
    """Those that can be had."""
    found = {}
    for name in names:
        with contextlib.suppress(Unavailable):
            found[name] = result.read(name, rows, columns)
    return found


class Cleaning:
    def __init__(self, result: StoredResult):
        self._result, self._height = result, result.layout.unfolded[0]
        self._mends = result.normal if result.input else None
        self._window, self._maps = lru_cache(2)(self._read_window), lru_cache(2)(self._read_maps)

    @property
    def most_rows(self) -> int:
        """Of a column, in one call."""
        together = self._mended_with(0)
        return KEPT_ENTRIES // (together.stop - together.start)

    def column(self, rows: slice, column: int) -> dict[str, Array]:
        """`cleaned`, `changes` and `uncertainty`. Without the input, whatever the result holds."""
        together = self._mended_with(column)
        found = self._window(rows.start, rows.stop, together.start, together.stop)
        return {name: values[:, column - together.start] for name, values in found.items()}

    def row(self, row: int, columns: Array) -> dict[str, Array]:
        """`cleaned`; and as `sparse`, what cleaning took away."""
        run = 1
        if self._mends and not self._mends.plain:
            run = min(2 ** int(np.log2(KEPT_ENTRIES / len(columns))), LONGEST_RUN)
        found = self._maps(row - row % run, run, columns.astype(np.int64).tobytes())
        return {name: values[row % run] for name, values in found.items()}

    def _mended_with(self, column: int) -> slice:
        own = slice(column, column + 1)
        return self._mends.reach(slice(0, 1), own, self._height)[1] if self._mends else own

    def _read_window(self, top: int, bottom: int, left: int, right: int) -> dict[str, Array]:
        rows, columns = slice(top, bottom), slice(left, right)
        names = ("cleaned", "changes", "uncertainty")
        with contextlib.suppress(Unavailable):
            once = self._result.cleaning(rows, columns, bars=bool(self._mends))
            return {name: getattr(once, name) for name in names[: 3 if self._mends else 2]}
        return parts_of(self._result, rows, columns, *names, "sparse")

    def _read_maps(self, start: int, count: int, cells: bytes) -> dict[str, Array]:
        rows, columns = slice(start, min(start + count, self._height)), np.frombuffer(cells, "i8")
        found = parts_of(self._result, rows, columns, "data", "cleaned")
        data = found.pop("data", None)
        if data is None or not found:
            return found | parts_of(self._result, rows, columns, "sparse")
        return found | {"sparse": np.nan_to_num(data - found["cleaned"])}
