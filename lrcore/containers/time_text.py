"""Time stamps that are text, as seconds.

An axis has few shapes of label, such as `00/00/0000 0:00`. Each shape is matched once, to find
where its fields lie, and all its labels are then read by arithmetic on their digits.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from lrcore.engine.blocks import Array, cut

RUNS, RUN = 5, 512  # Of labels, from end to end of the axis, that settle its format.
LEAST_SHARE = 0.9  # Of those that must be times. The rest may be such as "Total".
LONGEST = 48  # Characters.
_PIECE = 1 << 13
_DAY = 86400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = f"(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_Y, _YYYY = "(?P<year>0000|00)", "(?P<year>0000)"
_M, _D = f"(?P<month>00?|{_NAME})", "(?P<day>00?)(?:st|nd|rd|th|日)?"
_TO = "(?:[-/.,年月 ] ?|(?<=[a-z])|(?=[a-z]))"
_WEEKDAY = "(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_ZONE = (
    " ?(?:(?P<summer>[a-z]{1,2}dt|[cemw]est|bst)|z|utc|[a-z]{2,3}t)?"
    " ?(?:(?P<sign>[-+])(?P<zone_hour>00)(?::?(?P<zone_minute>00))?)?"
)
_REST = "(?P<minute>00)(?:[-:.]?(?P<second>00)(?:[.,](?P<fraction>0+))?)? ?(?P<half>[ap]m)?" + _ZONE
_AND_CLOCK = f"(?:(?:[t_:]|,? +)(?P<hour>00?)(?:[-:.h]?{_REST}|(?<=00)))?"
_FORMATS = {
    "year first": [
        f"{_Y}{_TO}{_M}{_TO}{_D}{_AND_CLOCK}",
        f"{_YYYY}(?P<month>00)(?P<day>00)(?:[t_ ]?(?P<hour>00)(?::?{_REST})?)?",
        f"{_YYYY}[-/m ]{_M}",
        f"{_YYYY}[- ]?q(?P<quarter>0)",
    ],
    "day first": [f"{_WEEKDAY}{_D}{_TO}{_M}{_TO}{_Y}{_AND_CLOCK}"],
    "month first": [
        f"{_WEEKDAY}{_M}{_TO}{_D}{_TO}{_Y}{_AND_CLOCK}",
        f"{_M}[-/ ]{_YYYY}",
        f"(?P<month>{_NAME})[- ]{_Y}",
        f"q(?P<quarter>0)[- ]{_YYYY}",
    ],
    # A point parts the hours from the minutes only if seconds follow: 10.30 is a number.
    "clock": [rf"(?:(?P<days>0+) days?,? )?(?P<hour>0{{1,4}})(?::|\.(?=00\.00)){_REST}"],
}


class Labels(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Array: ...


class TimeFormat(NamedTuple):
    """How one axis writes its times. Every slice of it is read alike."""

    order: str

    @classmethod
    def of(cls, labels: Labels) -> "TimeFormat | None":
        """The one that reads most labels, and in the steadiest steps. None if they are no times."""
        starts = np.linspace(0, len(labels) - RUN, RUNS).astype(int)
        runs = [slice(at, at + RUN) for at in starts] if len(labels) > RUNS * RUN else [slice(None)]
        look = np.concatenate([_fixed_width(labels[run]) for run in runs])
        look = look[~np.isin(look, ("", "nan", "None", "NaT", "<NA>"))]
        # Names are turned away here, before each is matched as a shape of its own.
        few = look[:: 1 + len(look) // 16]
        forms = [form for form in map(cls, _FORMATS) if np.isfinite(form.seconds(few)).any()]
        faults = {form: _faults(form.seconds(look)) for form in forms}
        best = min(faults, key=faults.__getitem__, default=None)
        return best if best and faults[best][0] <= (1 - LEAST_SHARE) * len(look) else None

    @property
    def has_dates(self) -> bool:
        return self.order != "clock"

    def seconds(self, labels: Array) -> Array:
        """Since 1970 in UTC, or for a clock since midnight. NaN for what is not a time."""
        found = np.full(len(labels), np.nan)
        for piece in cut(len(labels), _PIECE):
            for shape, rows, codes in _by_shape(_fixed_width(labels[piece])):
                matches = (re.fullmatch(f" *{one} *", shape) for one in _FORMATS[self.order])
                if match := next(filter(None, matches), None):
                    found[piece][rows] = _seconds(match, codes)
        return found


def numbers_in(labels: Array) -> Array:
    """Such as Unix times. NaN for what is not a number."""
    try:
        return np.asarray(labels).astype(np.float64)
    except (TypeError, ValueError):
        import pandas

        text = np.strings.replace(_fixed_width(labels), ",", ".")
        return np.asarray(pandas.to_numeric(text.astype(object), errors="coerce"), np.float64)


def _faults(times: Array) -> tuple[int, int, float]:
    """Labels that were not read; steps against the run of time; and how long the long steps are."""
    steps = np.diff(times[np.isfinite(times)])
    against = min(np.sum(steps < 0), np.sum(steps > 0))
    return int(np.isnan(times).sum()), int(against), float(steps @ steps)


def _fixed_width(labels: Array) -> Array:
    try:
        text = np.asarray(labels).astype(f"U{LONGEST}")
    except ValueError:  # Such as tuples.
        text = np.array([str(one)[:LONGEST] for one in labels])
    return text.astype(f"U{np.strings.str_len(text).max(initial=1)}")


def _by_shape(text: Array) -> Iterator[tuple[str, Array, Array]]:
    """Each shape, with its rows and the codes of their characters."""
    codes = text[:, None].view(np.uint32)
    digits = codes - np.uint32(ord("0"))
    shapes = (codes - digits * (digits < 10)).view(text.dtype)[:, 0]
    firsts = np.flatnonzero(np.append(True, shapes[1:] != shapes[:-1]))
    distinct, kinds = np.unique(shapes[firsts], return_inverse=True)
    kinds = np.repeat(kinds, np.diff(firsts, append=len(text)))
    for kind, shape in enumerate(distinct.tolist()):
        rows = np.flatnonzero(kinds == kind)
        yield shape.lower(), rows, codes[rows]


def _seconds(match: re.Match[str], codes: Array) -> Array:
    words = {name: word for name, word in match.groupdict().items() if word}
    field = {
        name: (codes[:, slice(*match.span(name))] - 48.0) @ 10.0 ** np.arange(len(word))[::-1]
        for name, word in words.items()
        if word[0] == "0"
    }
    hour, minute, second, fraction, days, zone_hour, zone_minute = (
        field.get(name, np.zeros(len(codes)))
        for name in ("hour", "minute", "second", "fraction", "days", "zone_hour", "zone_minute")
    )
    if "year" in words:
        days = np.where(hour <= 24, _days(words, field), np.nan)
    if "half" in words:
        hour = hour % 12 + 12 * (words["half"] == "pm")
    ahead = (60 * zone_hour + zone_minute) * (-1 if words.get("sign") == "-" else 1)
    if "summer" in words and "sign" not in words:  # Only the steps matter, not the zone itself.
        ahead += 60
    whole = _DAY * days + 3600 * hour + 60 * (minute - ahead) + second
    exact = whole + fraction / 10.0 ** len(words.get("fraction", ""))
    return np.where((minute < 60) & (second <= 60), exact, np.nan)


def _days(words: dict[str, str], field: dict[str, Array]) -> Array:
    """Since 1970. NaN for a date that there is not."""
    year, day = field["year"], field.get("day", 1)
    if len(words["year"]) == 2:
        year = year + np.where(year < 69, 2000, 1900)  # As POSIX has it.
    if "quarter" in field:
        month = 3 * field["quarter"] - 2
    elif "month" in field:
        month = field["month"]
    else:
        month = np.full(len(year), _MONTHS.index(words["month"][:3]) + 1)
    months = (12 * (year - 1970) + month - 1).astype(np.int64)
    first, following = ((months + k).view("M8[M]").astype("M8[D]").view(np.int64) for k in (0, 1))
    real = (year > 1600) & (year < 2400) & (month >= 1) & (month <= 12)
    return np.where(real & (day >= 1) & (day <= following - first), first + day - 1, np.nan)
