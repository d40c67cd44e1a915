"""A stored result, as the figure and the web page read it."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.numbers import magnitudes
from lrcore.showing.arrangement import form_of
from lrcore.showing.subject import Subject
from workers.storage.stored_result import StoredResult


def subject_of(result: StoredResult) -> Subject:
    def data(rows: slice, columns: Array) -> Array:
        rising, order = np.unique(columns, return_inverse=True)  # A store is read in its order.
        return magnitudes(result.read("data", rows, rising)[:, order])

    def expected(rows: slice, columns: Array) -> Array:
        return magnitudes(result.expected(rows, columns))

    form = form_of(result.layout, result.summary["method"])
    return Subject(result.layout, form, result.watch.ordered, data, expected)
