"""What a format's writer is given."""

import itertools
import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from lrcore.containers.answers import attrs_for
from lrcore.engine.blocks import Array, cut
from workers.storage.stored_result import StoredResult
from workers.storage.unfolding import Box

LISTS = ("anomalies", "events", "anomaly_score")  # These are tables, whatever the input was.
PARTS = ("cleaned", "low_rank", "sparse", "foreground", "uncertainty", "changes", *LISTS)
PATCHED_ENTRIES = 1 << 20
SHORT_LINE = 512  # Up to this, it is quicker to rewrite whole lines than to seek within each.


class Part:
    def __init__(self, result: StoredResult, name: str):
        self.result, self.name, self.origin = result, name, result.origin
        self.notes, self.warnings = list[str](), list[str]()  # What the writer has to say.
        masks = name == "foreground"
        layout = result.layout.without_channels() if masks else result.layout
        self.layout = replace(layout, attrs=attrs_for(name, layout.attrs))
        self.dtype: np.dtype = np.dtype(
            bool if masks else np.uint8 if name == "changes" else result.factors[1].dtype
        )

    def boxes(self) -> Iterator[tuple[Box, Array]]:
        """In the order that is quickest to read, each with where it lies."""
        for box, values in self.result.boxes(self.name):
            yield box, values.astype(self.dtype, copy=False)

    def runs(self, line: int, most: int) -> Iterator[tuple[slice, Array]]:
        """The entries in order, up to `most` at a time: whole lines, or a part of one."""
        start = 0
        for values in self._in_order(line, most):
            for lines in cut(len(values), max(most // line, 1) * line):
                for run in cut(lines.stop - lines.start, most):
                    own = values[lines][run]
                    yield slice(start, start := start + len(own)), own

    def _in_order(self, line: int, most: int) -> Iterator[Array]:
        shape, boxes = self.layout.shape, self.boxes()
        if (first := next(boxes))[1].shape[1:] == shape[1:]:
            yield first[1].ravel()
            del first
            yield from (values.ravel() for _, values in boxes)
            return
        # The chunks cut across the lines, and each line would decode them all again.
        with tempfile.TemporaryFile() as file:
            for box, values in itertools.chain([first], boxes):
                write_box(file, 0, shape, box, values)
            file.seek(0)
            for lines in cut(math.prod(shape), max(most // line, 1) * line):
                for run in cut(lines.stop - lines.start, most):
                    size = (run.stop - run.start) * self.dtype.itemsize
                    yield np.frombuffer(file.read(size), self.dtype)


def write_box(file: IO[bytes], start: int, shape: tuple[int, ...], box: Box, values: Array) -> None:
    """Into an array that lies in C order from the byte `start` on."""
    line = math.prod(shape[1:])
    step = line * values.itemsize
    start += box[0].start * step
    if values.shape[1:] == shape[1:]:
        file.seek(start)
        file.write(np.ascontiguousarray(values).data)
    elif line > SHORT_LINE:
        for number, own in enumerate(values):
            write_box(file, start + number * step, shape[1:], box[1:], own)
    else:
        for run in cut(len(values), PATCHED_ENTRIES // line):
            lines = np.zeros((run.stop - run.start, *shape[1:]), values.dtype)
            file.seek(start + run.start * step)
            written = file.read(lines.nbytes)
            lines.reshape(-1).view(np.uint8)[: len(written)] = np.frombuffer(written, np.uint8)
            lines[(slice(None), *box[1:])] = values[run]
            file.seek(start + run.start * step)
            file.write(lines.data)
