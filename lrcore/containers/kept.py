"""Which columns are no measurements: they take no part in the fit, and come back untouched."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lrcore.containers.layout import Layout, label_text
from lrcore.engine.blocks import Array, Source
from lrcore.engine.numbers import is_complex
from lrcore.errors import InputError

Keep = str | int | Iterable[object] | None
WIDEST_TABLE = 4096
SAMPLED_ENTRIES, STRETCHES = 1 << 18, 4
FEWEST_ROWS = 8
MOST_CODES = 12  # Where only the values say that they are codes.
NAMED = 8

# These are matched against a name's words, in lower case with single spaces.
_ID = re.compile(
    r"(.* )?(id|code|key|uid|serial|sku|zip|zipcode|postcode|barcode|phone|timestamp)|id .*"
    r"|.+ (no|nr)|(.* )?(serial|order|part|lot|batch|account|customer|sample|row) (number|num)"
    r"|index|idx|unnamed 0|device|station|site|subject|patient|customer|user|batch|lot|date"
)
_CLASS = re.compile(r"(.* )?(type|class|category|status|state|mode|label|group|region|sex|gender)")
_FLAG = re.compile(r"(.* )?(flag|alarm|alert|fault|error|anomaly|valid|on)( .*)?|(is|has) .*")
_CALENDAR = {
    "year": (1000, 2999),
    "yr": (1000, 2999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "weekday": (0, 7),
    "day": (0, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}


class Kept(NamedTuple):
    """Columns of the unfolded matrix, in order, and what `notes` says of them."""

    columns: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


def kept_of(
    source: Source,
    layout: Layout,
    asked: Sequence[int],
    known: Sequence[int] = (),
    recognise: bool = False,
) -> Kept:
    """`asked` are the user's columns; `known` are those of a basis, or that a file shows as ids."""
    if source.stored_entries is not None:
        if asked:
            raise InputError("`keep` is for dense data. Take those columns out of the matrix.")
        return Kept()
    kinds = dict.fromkeys(known, "") | dict.fromkeys(asked, " (named in `keep`)")
    if len(kinds) == layout.unfolded[1]:
        raise InputError("`keep` names every column, so nothing is left to fit. Name fewer.")
    found = dict(_recognised(source, layout)) if recognise else {}
    if len(found.keys() | kinds.keys()) + 2 <= layout.unfolded[1]:
        kinds = {column: f" ({kind})" for column, kind in found.items()} | kinds
    if not (columns := sorted(kinds)):
        return Kept()
    names = [layout.name_column(column) + kinds[column] for column in columns[:NAMED]]
    names += [f"and {len(columns) - NAMED:,} more"] * (len(columns) > NAMED)
    note = f"Carried through untouched, with no part in the fit: {', '.join(names)}."
    if set(columns) - {*asked, *known}:
        note += " Set `auto_keep` to false if they are measurements."
    return Kept(tuple(columns), (note,))


def listed(keep: Keep) -> list[object]:
    if keep is None:
        return []
    return list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]


def columns_named(keep: Keep, layout: Layout) -> list[int]:
    """A label goes before a position. One on an axis of a grid names all the features that have
    it. What labels the rows is carried through anyway, so its name is passed over."""
    if not (wanted := listed(keep)):
        return []
    chosen, width = np.zeros(layout.features, bool), layout.unfolded[1]
    labels = [
        (place, np.array([label_text(label) for label in values[:]]))
        for place, axis in enumerate(layout.feature_axes)
        for values in layout.labels(axis).values()
    ]
    of_rows = {name for axis in layout.sample_axes for name in layout.labels(axis)}
    for one in wanted:
        text = label_text(one)
        matches = [(place, texts == text) for place, texts in labels if text in texts]
        if matches:
            np.moveaxis(chosen, matches[0][0], 0)[matches[0][1]] = True
        elif re.fullmatch(r"-?\d+", text) and -width <= int(text) < width:
            chosen.flat[int(text)] = True
        elif text not in of_rows:
            some = [repr(str(label)) for _, texts in labels for label in texts[:20]]
            raise InputError(
                f"`keep` names {one!r}, which is no column. Give positions from 0 to {width - 1}"
                + (f", or labels such as {', '.join(some)}." if some else ".")
            )
    return [int(column) for column in np.flatnonzero(chosen)]


def column_names(layout: Layout) -> list[str]:
    """If the data is a table, whose columns are few and named in words."""
    if len(layout.shape) != 2 or layout.unfolded[1] > WIDEST_TABLE:
        return []
    *_, labels = (), *layout.labels(layout.feature_axes[0]).values()
    names = list(labels[:])
    return names if all(isinstance(name, str) for name in names) else []


def _recognised(source: Source, layout: Layout) -> Iterator[tuple[int, str]]:
    if not (names := column_names(layout)) or is_complex(source.dtype):
        return
    stretches = _stretches(source)
    ordered = np.sort(np.vstack(stretches), axis=0)
    seen = ~np.isnan(ordered)
    whole = ((ordered == np.round(ordered)) | ~seen).all(axis=0)
    distinct = 1 + np.count_nonzero(ordered[1:] > ordered[:-1], axis=0)
    # Among ratings or small counts, a column of few values is a measurement like the rest.
    measured = np.count_nonzero(~whole | (distinct > 2 * MOST_CODES))
    stands_out = measured >= max(2, len(whole) / 4)
    for column in np.flatnonzero(whole & (seen.sum(axis=0) >= FEWEST_ROWS)).tolist():
        kind = _by_name(_words(names[column]), values := ordered[seen[:, column], column])
        if not kind and stands_out:
            kind = _by_values(values, [stretch[:, column] for stretch in stretches])
        if kind:
            yield column, kind


def _stretches(source: Source) -> list[Array]:
    height, width = source.shape
    length = max(SAMPLED_ENTRIES // width // STRETCHES, 32)
    if height <= STRETCHES * length:
        return [source.read(slice(0, height), slice(0, width))]
    starts = np.linspace(0, height - length, STRETCHES).astype(int).tolist()
    return [source.read(slice(start, start + length), slice(0, width)) for start in starts]


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _by_name(words: str, values: Array) -> str | None:
    """`values` are whole numbers, in order."""
    low, high = values[0], values[-1]
    if _FLAG.fullmatch(words) and low >= 0 and high <= 1:
        return "a flag"
    if _ID.fullmatch(words):
        return "an id"
    if _CLASS.fullmatch(words) and len(np.unique(values)) <= min(len(values) / 2, 100):
        return "a code"
    for unit, (least, most) in _CALENDAR.items():
        if re.fullmatch(f"(?!.*per )(.* )?{unit}( of .*)?", words) and least <= low <= high <= most:
            return "a year" if least == 1000 else "a part of the date"
    return None


def _by_values(values: Array, stretches: list[Array]) -> str | None:
    levels, counts = np.unique(values, return_counts=True)
    if levels.tolist() == [0, 1]:
        return "a flag"
    steps = np.concatenate([np.diff(stretch) for stretch in stretches])
    if len(levels) > 1 and (np.isin(steps, (0, 1)).all() or (steps == steps[0]).all()):
        return "a year" if 1900 <= levels[0] <= levels[-1] <= 2100 else "a running number"
    # A quantity takes the values between its others, and a code does not.
    apart = len(levels) > 1 and levels[0] >= 0 and np.median(np.diff(levels)) >= 5
    is_few = len(levels) <= min(MOST_CODES, len(values) / 10) and counts.min() > 1
    return "a code" if apart and is_few else None
