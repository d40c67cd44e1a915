"""Headers of several rows, in which a name stands over a group of columns."""

import itertools
from collections.abc import Sequence

from workers.importing.tables.cells import Row, cell_at, is_gap, number


def with_tiers(
    rows: list[Row], header: list[str], first_line: int, values: Sequence[int], decimal: str
) -> tuple[list[str], range]:
    """Joins to `header` the rows beside it that group its names, or tell equal ones apart.

    Rows from `first_line` on look like data. Returns the names, and the lines that they take.
    """
    top = bottom = next(k for k, (_, row) in enumerate(rows) if row is header)

    def names(tiers: Sequence[list[str]]) -> list[tuple[str, ...]]:
        return [tuple(cell_at(tier, column) for tier in tiers) for column in values]

    def distinct(*tiers: list[str]) -> int:
        return len(set(names(tiers)))

    def is_numbered_tier(row: list[str]) -> bool:
        """Such as the same few years under each of several sites."""
        own = [cell for column in values if (cell := cell_at(row, column))]
        return distinct(*tiers, row) == len(values) and len(own) >= 2 * len(set(own)) > 0

    tiers, end = [header], max(values) + 1
    while top and rows[top - 1][0] == rows[top][0] - 1:
        row = rows[top - 1][1]
        spread = _spread(row, min(values), end)
        groups = all(cell_at(row, column) for column in values) and 1 < distinct(row) < len(values)
        if not groups and distinct(spread, *tiers) == distinct(*tiers):
            break
        tiers, top = [spread, *tiers], top - 1
    for k, (line, row) in enumerate(rows[bottom + 1 :], bottom + 1):
        if distinct(*tiers, row) == distinct(*tiers):
            break
        if line >= first_line and (
            not is_numbered_tier(row) or any(is_numbered_tier(one) for _, one in rows[k + 1 :][:20])
        ):
            break
        tiers, bottom = [*tiers, row], k
    if top == bottom:
        return header, range(rows[top][0], rows[top][0] + 1)
    # A name over all the columns is a title.
    tiers = [
        tier if distinct(tier) > 1 or tier is tiers[-1] else tier[: min(values)] for tier in tiers
    ]
    joined = [
        " ".join(dict.fromkeys(filter(None, parts)))
        for parts in itertools.zip_longest(*tiers, fillvalue="")
    ]
    # pandas names the rows' labels in a line of their own.
    for _, row in rows[bottom + 1 :][:1]:
        is_names = all(number(cell, decimal) is None or is_gap(cell) for cell in row)
        if is_names and len(row) < end - 1 and not any(map(str.isdigit, "".join(row))):
            joined[: len(row)], bottom = row, bottom + 1
    return joined, range(rows[top][0], rows[bottom][0] + 1)


def _spread(row: list[str], start: int, end: int) -> list[str]:
    """Merged cells that were saved as text have their name in the first cell alone."""
    cells = [cell_at(row, column) for column in range(max(end, len(row)))]
    for column in range(start + 1, end):
        cells[column] = cells[column] or cells[column - 1]
    return cells
