"""Writes CSV and other delimited text, a column at a time. A label never becomes a formula."""

import codecs
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from lrcore.engine.blocks import Array
from workers.exporting.frames import Cells, table_of
from workers.exporting.part import Part
from workers.importing.formats import suffix_of
from workers.importing.tables.compression import open_bytes
from workers.storage.moments import text_of_each

_FORMULA = re.compile(r"(?![+-]?[\d.,]*(?:\d[eE][+-]?\d+)?$)\s*[=+\-@]|[\t\r]")


def write_text(part: Part, path: str) -> None:
    table, form = table_of(part, typed=False), part.origin.get("table") or {}
    separator = "\t" if suffix_of(path).startswith("tsv") else form.get("separator", ",")
    decimal = form.get("decimal", ".") if "separator" in form else "."
    dialect, newline = _Dialect(separator, decimal, table.width == 1), form.get("newline", "\n")
    encoder = codecs.getincrementalencoder(form.get("encoding", "utf-8"))("replace")
    with open_bytes(path, "wb") as file:
        if table.has_header:
            for number, names in enumerate(table.header):
                words = dialect.words(pa.array(names, pa.string())).to_pylist()
                file.write(encoder.encode(separator * bool(number) + separator.join(words)))
            file.write(encoder.encode(newline))
        for cells, ends_line in table.pieces:
            if not len(cells[0]):
                continue
            lines = compute.binary_join_element_wise(*map(dialect.text, cells), separator)
            end = newline if ends_line else separator
            file.write(encoder.encode(_joined(lines, len(lines), end)[0].as_py() + end))
        file.write(encoder.encode("", final=True))


class _Dialect(NamedTuple):
    separator: str
    decimal: str
    alone: bool  # There is one column, so an empty cell would be an empty line.

    def text(self, cells: Cells) -> pa.Array:
        """For each line."""
        values = np.asarray(cells)
        kind = values.dtype.kind
        if kind == "M":
            return self.words(text_of_each(values))
        if kind in "biuf":
            text = self._numbers(values.ravel())
            return _joined(text, values.shape[1], self.separator) if values.ndim > 1 else text
        words = values.tolist() if kind == "T" else pd.Series(values).astype("string").fillna("")
        return self.words(pa.array(words, pa.string()))

    def words(self, text: pa.Array) -> pa.Array:
        text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
        odd = compute.or_(
            compute.match_substring_regex(text, r'^[^\pL\pN]|^$|["\r\n]'),
            compute.match_substring(text, self.separator),
        )
        if not odd.true_count:
            return text
        safe = [self._cell(label) for label in text.filter(odd).to_pylist()]
        return compute.replace_with_mask(text, odd, pa.array(safe, pa.string()))

    def _cell(self, label: str) -> str:
        label = f"'{label}" if _FORMULA.match(label) else label
        unseen = not label and (self.alone or self.separator == " ")
        if unseen or any(mark in label for mark in (self.separator, '"', "\r", "\n")):
            return '"' + label.replace('"', '""') + '"'
        return label

    def _numbers(self, values: Array) -> pa.Array:
        """In the fewest digits that give them back."""
        values = values.astype(np.uint8) if values.dtype == bool else values
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        text = pa.array(values, from_pandas=True).cast(pa.string())
        if values.dtype == np.float64 and (large := np.abs(values) >= 1e10).any():
            # Arrow would give a count such as 12345678901 an exponent.
            plain = [repr(value).removesuffix(".0") for value in values[large].tolist()]
            text = compute.replace_with_mask(text, large, pa.array(plain))
        if self.decimal != ".":
            text = compute.replace_substring(text, ".", self.decimal)
        # With spaces for separators, an empty cell would not show.
        text = text.fill_null("NaN" if self.separator == " " else "")
        in_numbers = self.separator.isalnum() or self.separator in f"+-{self.decimal}"
        return self.words(text) if in_numbers or self.alone else text


def _joined(text: pa.Array, count: int, separator: str) -> pa.Array:
    """Each run of `count`."""
    starts = pa.array(np.arange(0, len(text) + 1, count, dtype=np.int32))
    return compute.binary_join(pa.ListArray.from_arrays(starts, text), separator)
