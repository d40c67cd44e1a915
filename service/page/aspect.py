"""A complex result as the page draws it: by its magnitudes, or by its phases."""

from collections.abc import Iterator
from typing import NoReturn, cast

import numpy as np

from lrcore.containers.answers import Anomalies
from lrcore.engine.blocks import Array, Index
from lrcore.engine.numbers import is_complex
from workers.storage.stored_result import StoredResult, Unavailable


def aspect_of(values: Array, phase: bool) -> Array:
    """Real values stay as they are."""
    if not is_complex(values.dtype):
        return values
    return np.asarray(np.angle(values) if phase else np.abs(values))


class Aspect:
    """Stands in for the result. Only what holds values of the data is changed."""

    def __init__(self, result: StoredResult, phase: bool):
        self._result, self._phase = result, phase

    @classmethod
    def of(cls, result: StoredResult, phase: bool) -> StoredResult:
        return cast(StoredResult, cls(result, phase)) if result.is_complex else result

    def __getattr__(self, name: str) -> object:
        return getattr(self._result, name)

    def read(self, part: str, rows: Index, columns: Index) -> Array:
        return aspect_of(self._result.read(part, rows, columns), self._phase)

    def expected(self, rows: slice, columns: Array) -> Array:
        return aspect_of(self._result.expected(rows, columns), self._phase)

    def anomalies(self, needed: int | None = None) -> Iterator[Anomalies]:
        for page in self._result.anomalies(needed):
            yield Anomalies(*(aspect_of(field, self._phase) for field in page))

    def cleaning(self, rows: slice, columns: slice, bars: bool = True) -> NoReturn:
        raise Unavailable("The parts of a complex result are read one by one.")
