"""Reads a run of lines at once, with Arrow, if every one is a plain row of the table.

Any other run is declined, and goes by the rules in `rows.py`. Both ways give the same table.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from workers.importing.tables import cells
from workers.importing.tables.columns import Columns
from workers.importing.tables.labels import Batch

# Spreadsheet errors are left out, since they are counted for a note.
_GAPS = [
    space + form(gap)
    for gap in cells.GAPS
    if not cells.ERROR.fullmatch(gap)
    for form in (str.lower, str.upper, str.title, lambda gap: gap.replace("nan", "NaN"))
    for space in ("", " ")
]


def count_lines(text: str) -> int:
    ends = text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)
    return ends + (not text.endswith(("\r", "\n")))


class PlainLines(NamedTuple):
    separator: str
    decimal: str
    first_line: int
    columns: Columns

    def batch(self, text: str, line: int) -> Batch | None:
        labels, values = self.columns.labels, self.columns.values
        types = dict.fromkeys(labels, pa.string()) | dict.fromkeys(values, pa.float64())
        table = self._parsed(text, line, types)
        if table is None or table.num_columns <= max(types):
            return None
        if any(k not in types and one != pa.null() for k, one in enumerate(table.schema.types)):
            return None
        words = [_trimmed(table[k].combine_chunks()) for k in labels]
        if any(_any_match(one, r'["\r\n]|^[,;]+$') for one in words):
            return None
        remark = rf"(?i)^(#|({cells.TOTAL.pattern})$)"
        if 0 in labels and _any_match(words[labels.index(0)], remark):
            return None
        batch = Batch(
            np.array([table[k].to_numpy() for k in values]).T, words, line + np.arange(len(table))
        )
        return batch if self._are_samples(batch, text) else None

    def are_empty(self, text: str, line: int, columns: Iterable[int]) -> bool:
        types = dict.fromkeys(columns, pa.null())
        return self._parsed(text, line, types, only=True) is not None

    def _parsed(
        self, text: str, line: int, types: dict[int, pa.DataType], only: bool = False
    ) -> pa.Table | None:
        if line < self.first_line:
            return None
        count = count_lines(text)
        if self.separator == " ":
            if not text.isascii() or re.search(r'["\x0b\x0c\x1c-\x1f]', text):
                return None
            text = "".join(" ".join(one.split()) + "\n" for one in text.splitlines())
        elif '"' in text and (text.count('"') % 2 or ' "' in text):
            return None
        try:
            data = text.encode()
            table = csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, autogenerate_column_names=True
                ),
                csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types={f"f{k}": kind for k, kind in types.items()},
                    null_values=_GAPS,
                    decimal_point=self.decimal,
                    include_columns=[f"f{k}" for k in types if only],
                    include_missing_columns=True,
                ),
            )
        except ValueError:
            return None
        return table if table.num_rows == count else None

    def _are_samples(self, batch: Batch, text: str) -> bool:
        """Neither a header of numbers over again, nor a row with no readings and no time."""
        header = [cells.number(self.columns.name(k), self.decimal) for k in self.columns.values[:4]]
        if self.columns.header and None not in header:
            leading = batch.numbers[:, : len(header)]
            if np.isclose(leading, np.array(header), 0, 0, equal_nan=True).all(axis=1).any():
                return False
        unread = np.isnan(batch.numbers).all(axis=1)
        if not unread.any():
            return True
        if batch.labels:
            times = batch.labels[0].filter(unread)
            return not compute.match_substring_regex(times, r"^[!-~]*[0-9]").false_count
        blank = rf'(?:^|[\r\n])(?:[,;" \t]|{re.escape(self.separator)})*(?:\r|\n|$)'
        return not re.search(blank, text.replace("\r\n", "\n").removesuffix("\n"))


def _any_match(words: pa.Array, pattern: str) -> bool:
    return bool(compute.match_substring_regex(words, pattern).true_count)


def _trimmed(words: pa.Array) -> pa.Array:
    odd = compute.match_substring_regex(words, r"[^ -~]|^[ ']| $")
    if not odd.true_count:
        return words
    cleaned = [
        cells.DISARMED.sub("", cells.visible(word).strip())
        for word in words.filter(odd).to_pylist()
    ]
    return compute.replace_with_mask(words, odd, pa.array(cleaned, pa.string()))
