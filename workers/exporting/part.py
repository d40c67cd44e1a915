"""What a format's writer is given."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lrcore.containers.answers import attrs_for
from lrcore.engine.blocks import Array
from workers.storage.stored_result import StoredResult

PARTS = ("cleaned", "low_rank", "sparse", "anomalies", "foreground")


class Part:
    def __init__(self, result: StoredResult, name: str):
        self.result, self.name, self.origin = result, name, result.origin
        masks = name == "foreground"
        layout = result.layout.without_channels() if masks else result.layout
        self.layout = replace(layout, attrs=attrs_for(name, layout.attrs))
        self.dtype: np.dtype[Any] = np.dtype(bool) if masks else result.factors[1].dtype

    def slabs(self) -> Iterator[tuple[slice, Array]]:
        """With where each lies along the first axis."""
        start = 0
        for slab in self.result.slabs(self.name):
            yield slice(start, start + len(slab)), slab.astype(self.dtype, copy=False)
            start += len(slab)
