"""What cleaning changes, column by column: told with every run, and warned of where it is much.

The first stage has counted each column's gaps and outliers. A small table is mended to learn what
becomes of them; of a large one a few tiles are, so that no pass is made for it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lrcore.containers.kept import WIDEST_TABLE, column_names
from lrcore.containers.layout import Layout, labelled_errors
from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.numbers import is_complex
from lrcore.engine.sampling import Picks
from lrcore.judging.messages import sides_of
from lrcore.judging.tally import NAMED
from lrcore.judging.threshold import OBSERVED, OUTLIERS
from lrcore.normal.model import Normal
from lrcore.scene.split import within
from lrcore.solver.decomposition import Changed, ChangedColumn, Decomposition
from lrcore.solver.judge import HIGHEST_SCORE, Census
from lrcore.solver.second_stage import FirstStage, mend_window

WHOLE_ENTRIES, TILE_ENTRIES = 1 << 20, 1 << 17
LISTED = 20
MUCH = 0.2  # Of a column's total.
Tile = tuple[slice, slice]


class Trial(NamedTuple):
    """For each column of a mended tile."""

    suspected: Array  # By the first stage.
    replaced: Array
    total: Array
    lost: Array
    signed: Array  # Its sound values take both signs, so that it has no total to speak of.


def with_account(
    result: Decomposition,
    matrix: Matrix,
    layout: Layout,
    max_gap: int = 0,
    min_score: float = 0.0,
) -> Decomposition:
    """A video's objects are no errors, so it has no account."""
    if result._objects:
        return result
    (height, width), counts = layout.unfolded, result._column_counts
    if counts is None:  # The columns are too many to count each.
        seen = (1 - result.missing_share) * height * (width - len(result.kept))
        counts = np.array([[seen, seen * result.outlier_share]])
    tiles = _tiles(result, layout, min_score)
    trials = _tried(result, matrix, layout, tiles, min_score)
    is_whole = sum((i.stop - i.start) * (j.stop - j.start) for i, j in tiles) == height * width
    is_plain = not min_score and (not result._normal or result._normal.plain)
    replaced, losses = counts[:, OUTLIERS], np.full(len(counts), np.nan)
    if trials:
        own, overall = np.zeros((5, len(counts))), np.sum([np.sum(one, 1) for one in trials], 0)
        for (_, columns), trial in zip(tiles, trials, strict=True):
            own[:, columns] += trial if len(counts) == width else 0
        usual = (overall[1] + 1) / (overall[0] + 1) * (min_score <= HIGHEST_SCORE)
        replaced = own[1] + np.maximum(replaced - own[0], 0) * (own[1] + usual) / (own[0] + 1)
        replaced = own[1] if is_whole else counts[:, OUTLIERS] if is_plain else replaced
        losses = np.divide(own[3], own[2], out=losses, where=(own[2] > 0) & (own[4] == 0))
    if not (is_whole or is_plain):
        replaced = _rounded(replaced)
    fills = result._normal or (is_complex(matrix.dtype) and matrix.entries is None)
    filled, rows = np.zeros(len(counts)), 0
    if fills and (result.missing_share or max_gap):
        filled, rows = _filled(result, counts[:, OBSERVED], width, max_gap)
    is_exact = (is_whole or is_plain) and (len(counts) == width or not result.missing_share)
    changed = _changed(layout, np.rint(filled), np.rint(replaced), is_exact)
    doubts = _doubts(layout, counts[:, OBSERVED], filled / max(rows, 1), losses, replaced)
    notes = list(result.notes)
    # The second stage's own note, on the order of the rows, stays the last.
    notes.insert(len(notes) - ("normal" in result.timings), _sentence(changed))
    return replace(result, changed=changed, notes=notes, warnings=[*result.warnings, *doubts])


def _tiles(result: Decomposition, layout: Layout, min_score: float) -> list[Tile]:
    """None, if the first stage's counts say all."""
    normal, (height, width) = result._normal, layout.unfolded
    if not normal:
        return []
    if normal.plain and not min_score:
        if not _is_table(layout) or not result.outlier_share:
            return []
        fit = result.u[: min(height, 64)] * result.s @ result.vt
        if (fit < 0).any(axis=0).all():
            return []
    tall, wide = normal.tile_shape(height, TILE_ENTRIES)
    if height * width <= (TILE_ENTRIES if normal.plain and not min_score else WHOLE_ENTRIES):
        return [(rows, slice(0, width)) for rows in cut(height, tall)]
    down, across = -(-height // tall), -(-width // wide)
    corners = sorted({(down * k // 4 * tall, across * k // 4 * wide) for k in (1, 3)})
    return [(slice(i, min(i + tall, height)), slice(j, min(j + wide, width))) for i, j in corners]


def _tried(
    result: Decomposition, matrix: Matrix, layout: Layout, tiles: list[Tile], min_score: float
) -> list[Trial]:
    if not (tiles and (normal := result._normal)):
        return []
    height, windows = layout.unfolded[0], []
    for tile in tiles:
        reach = normal.reach(*tile, height)
        first = FirstStage.of(result, layout, *reach)
        windows.append(Window(*reach, _try, (first, normal, tile, height, min_score)))
    with serial_blas(), labelled_errors(layout):
        return matrix.original().map(windows)


def _try(
    data: Array, first: FirstStage, normal: Normal, tile: Tile, height: int, min_score: float
) -> Trial:
    mended = mend_window(data, first, normal, *tile, height, min_score=min_score)
    own = tuple(map(within, tile, normal.reach(*tile, height)))
    suspects = first.threshold.sparse(data, first.scores @ first.vt)[own] != 0
    data, outliers = data[own], mended.outliers
    signed = Census.of(data, outliers).signed_columns
    sizes = np.nan_to_num(data).astype(float).clip(-1e300, 1e300)
    lost = np.sum(sizes - np.maximum(mended.values, 0), axis=0, where=outliers & ~signed)
    return Trial(suspects.sum(axis=0), outliers.sum(axis=0), sizes.sum(axis=0), lost, signed)


def _rounded(estimates: Array) -> Array:
    """To two digits."""
    steps = 10 ** np.floor(np.log10(np.maximum(estimates, 10)) - 1)
    return np.asarray(np.rint(estimates / steps) * steps)


def _filled(result: Decomposition, observed: Array, width: int, max_gap: int) -> tuple[Array, int]:
    """Also returns the number of rows that cleaning leaves whole."""
    assert result._observed is not None
    rows, none = 0, np.empty(0, bool)
    for run in cut(height := result._observed.shape[0], WHOLE_ENTRIES):
        near = slice(max(run.start - max_gap - 1, 0), min(run.stop + max_gap + 1, height))
        census = Census(result._observed[near] > 0, none, none).bridged(max_gap)
        rows += int(census.seen_rows[within(run, near)].sum())
    return np.where(observed > 0, rows * (width // len(observed)) - observed, 0), rows


def _changed(layout: Layout, filled: Array, replaced: Array, exact: bool) -> Changed:
    both, columns = filled + replaced, []
    if len(both) == layout.unfolded[1]:
        touched = np.flatnonzero(both)
        columns = [
            ChangedColumn(
                position=k,
                name=layout.name_column(k),
                filled=int(filled[k]),
                replaced=int(replaced[k]),
            )
            for k in Picks.of(touched, LISTED, -both[touched]).rows.tolist()
        ]
    count = int(np.count_nonzero(both)) if columns else 0
    totals = int(filled.sum()), int(replaced.sum())
    return Changed(
        filled=totals[0], replaced=totals[1], exact=exact, column_count=count, columns=columns
    )


def _sentence(changed: Changed) -> str:
    filled, replaced, count = changed["filled"], changed["replaced"], changed["column_count"]
    if not (filled or replaced):
        return f"Cleaning changes {'' if changed['exact'] else 'next to '}nothing."
    cells = f"{'' if changed['exact'] else 'about '}{filled + replaced:,} cell"
    cells += "s" * (filled + replaced > 1)
    said = f"Cleaning changes {cells} ({replaced:,} replaced, {filled:,} filled)"
    names = [f"{one['name']} ({one['filled'] + one['replaced']:,})" for one in changed["columns"]]
    if not names:
        return f"{said}."
    where = (
        f"{count:,} columns, most of all " if count > 2 * NAMED else f"column{'s' * (count > 1)} "
    )
    return f"{said}, in {where}{', '.join(names[: NAMED if count > 2 * NAMED else None])}."


def _is_table(layout: Layout) -> bool:
    return len(layout.shape) == 2 and layout.unfolded[1] <= WIDEST_TABLE


def _doubts(
    layout: Layout, observed: Array, filled: Array, losses: Array, replaced: Array
) -> Iterator[str]:
    """`filled` and `losses` are shares, and a column without a total has NaN for a loss. In a
    matrix without names, gaps or errors all over, and a lone gross one, are no news."""
    if not _is_table(layout) or not (seen := observed > 0).any():
        return
    heavy, side = losses > MUCH, sides_of(layout)[1]
    coverage = observed / np.median(observed[seen])
    if column_names(layout):
        mostly_filled = (filled > 0.75) | (filled > 0.5) & (coverage < 2 / 3)
    else:
        mostly_filled = (filled > 0.5) & (coverage < 1 / 3)
        heavy &= (replaced > 2) & (np.mean(losses[seen] == 0) > 0.75)
    if (thin := np.flatnonzero(mostly_filled)).size:
        yield (
            f"Most of {side.listed(Picks.of(thin, NAMED, observed[thin]))} is missing, so what "
            "cleaning gives there is mostly an estimate. See `uncertainty`, or name it in `keep`."
        )
    if (large := np.flatnonzero(heavy)).size:
        share = f"{'up to ' * (len(large) > 1)}{min(losses[large].max(), 1):.0%}"
        yield (
            f"Cleaning takes {share} of the total out of "
            f"{side.listed(Picks.of(large, NAMED, -losses[large]))}. Check `anomalies`; if those "
            "values are real, raise `min_score`, or use `keep`."
        )
