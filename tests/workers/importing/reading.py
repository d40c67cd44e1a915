from typing import NamedTuple

import numpy as np

from lrcore.containers.layout import Layout
from lrcore.engine.sources import View
from workers.importing.conversion import convert
from workers.importing.loaded import Options
from workers.storage.inputs import layout_of, open_input


class Read(NamedTuple):
    values: np.ndarray
    layout: Layout
    warnings: str

    def labels(self, axis):
        return {name: list(values) for name, values in self.layout.labels(axis).items()}


def read(file, **options):
    """Converts a file in the current folder, and reads it as a job would."""
    made = convert(str(file), "read.zarr", Options(**options), True, lambda now: None)
    source = open_input("read.zarr")
    values = View(source).read(*(slice(0, side) for side in source.shape))
    if isinstance(values, np.ndarray):
        values = values.reshape(source.full_shape)
    return Read(values, layout_of(source), " ".join(made.warnings))


def cut_short(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
