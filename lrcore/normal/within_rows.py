"""The gaps of single rows, each row by itself: small dense solves under the columns' precision."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import inlined, kernel

GROUP = 48  # Gaps that are solved together, at most. Their factor is kept, and grows as the square.


class RowBlocks(NamedTuple):
    """The Cholesky factors of the gaps' precision, for each group of gaps that share a row."""

    members: Array  # Positions among the gaps, group after group.
    edges: Array  # Between the groups.
    factors: Array

    @classmethod
    def of(cls, precision: Array, gaps: Array, wanted: Array) -> "RowBlocks":
        """`gaps` are sorted flat positions in columns x rows. `wanted` marks the rows to solve."""
        columns, rows = np.divmod(gaps, len(wanted))
        members = np.flatnonzero(wanted[rows])
        members = members[np.argsort(rows[members], kind="stable")]
        counts = np.bincount(rows[members])
        in_row = np.arange(len(members)) - np.repeat(np.cumsum(counts) - counts, counts)
        edges = np.append(np.flatnonzero(in_row % GROUP == 0), len(members))
        sizes = np.diff(edges)
        factors = np.empty(sizes @ (sizes + 1) // 2, np.float32)
        _factorise(precision, columns[members], edges, factors)
        return cls(members, edges, factors)

    def solve(self, values: Array) -> Array:
        """It is 0 at the gaps of the other rows."""
        solution, own = np.zeros(len(values)), values[self.members].astype(np.float64, copy=False)
        _substitute(self.factors, self.edges, own)
        solution[self.members] = own
        return solution


@inlined
def _cholesky(precision: Array, columns: Array, lower: Array) -> None:
    """Of the precision between those columns: packed, with the reciprocals of its diagonal."""
    for i in range(len(columns)):
        own = lower[i * (i + 1) // 2 :]
        for j in range(i + 1):
            entry, other = precision[columns[i], columns[j]], lower[j * (j + 1) // 2 :]
            for k in range(j):
                entry -= own[k] * other[k]
            if j < i:
                own[j] = entry * other[j]
            else:
                own[i] = 1 / np.sqrt(max(entry, 1e-14 * precision[columns[i], columns[i]]))


@kernel
def _factorise(precision: Array, columns: Array, edges: Array, factors: Array) -> None:
    lower, at = np.empty(GROUP * (GROUP + 1) // 2), 0
    for group in range(len(edges) - 1):
        own = columns[edges[group] : edges[group + 1]]
        _cholesky(precision, own, lower)
        for k in range(len(own) * (len(own) + 1) // 2):
            factors[at] = lower[k]
            at += 1


@kernel
def _substitute(factors: Array, edges: Array, values: Array) -> None:
    at = 0
    for group in range(len(edges) - 1):
        own = values[edges[group] : edges[group + 1]]
        for i in range(len(own)):
            row, rest = factors[at + i * (i + 1) // 2 :], own[i]
            for k in range(i):
                rest -= row[k] * own[k]
            own[i] = rest * row[i]
        for i in range(len(own) - 1, -1, -1):
            row = factors[at + i * (i + 1) // 2 :]
            own[i] = solved = own[i] * row[i]
            for k in range(i):
                own[k] -= row[k] * solved
        at += len(own) * (len(own) + 1) // 2


@kernel
def added_by_row(precision: Array, gaps: Array, rows: Array, added: Array) -> None:
    """Each gap's variance given the rest of its row, over what it would be as the only one."""
    width = len(precision)
    columns, solved = np.empty(width, np.int64), np.empty(width)
    lower = np.empty(width * (width + 1) // 2)
    for row in rows:
        count = 0
        for column in range(width):
            columns[count] = column
            count += gaps[column, row]
        _cholesky(precision, columns[:count], lower)
        for j in range(count):
            variance = 0.0
            for i in range(j, count):
                entry, own, before = 1.0 * (i == j), lower[i * (i + 1) // 2 + j :], solved[j:]
                for k in range(i - j):
                    entry -= own[k] * before[k]
                solved[i] = entry * own[i - j]
                variance += solved[i] ** 2
            added[columns[j], row] = variance - 1 / precision[columns[j], columns[j]]
