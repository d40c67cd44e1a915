"""A table's rows as they are read, and its labels, which wait on disk until it has all been."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

from lrcore.engine.blocks import Array
from workers.storage.long_arrays import LongArray, Values, piece_length
from workers.storage.spool import Spool
from workers.storage.text_chunks import TEXT, as_text


class Batch(NamedTuple):
    numbers: Array  # Rows x columns.
    labels: list[pa.Array]  # Text, for each column of it.
    lines: Array  # Where each row ends in the file, counted from 1.
    # Not 0 where a number is a limit, with the reading below or above it. None if there are none.
    sides: Array | None = None


class Labels:
    def __init__(self) -> None:
        self._spool: Spool[Array] | None = None
        self._held, self._count = pa.chunked_array([], pa.string()), 0
        self._step = piece_length((1,))

    def __len__(self) -> int:
        return self._count

    def extend(self, words: pa.Array) -> None:
        self._held, self._count = (
            pa.chunked_array([*self._held.chunks, words]),
            len(self) + len(words),
        )
        while len(self._held) > self._step:
            self._spool = self._spool or Spool()
            self._spool.append(_packed(self._held[: self._step]))
            self._held = self._held[self._step :]

    def values(self) -> Values:
        """Once there are no more."""
        if not (spool := self._spool):
            return as_text(_packed(self._held))
        spool.append(_packed(self._held))
        step = self._step
        return LongArray(lambda run: spool[run.start // step], (len(self),), TEXT, step, as_text)


def _packed(pieces: pa.ChunkedArray) -> Array:
    """Time stamps, which have one length, need no Python objects."""
    words = pieces.combine_chunks()
    shortest, longest = (
        one.as_py() for one in compute.min_max(compute.binary_length(words)).values()
    )
    if shortest and shortest == longest:
        fixed = words.cast(pa.binary(longest))
        codes = np.frombuffer(
            fixed.buffers()[1], np.uint8, len(words) * longest, fixed.offset * longest
        )
        if 0 < codes.min() <= codes.max() < 128:
            return codes.view(f"S{longest}")
    return np.asarray(words.to_numpy(zero_copy_only=False))
