"""Local times from the hour that comes twice, when the clocks go back."""

import datetime
import zoneinfo
from collections.abc import Iterable

import numpy as np

from lrcore.containers.time_text import TimeFormat

_FORMS = [TimeFormat(order) for order in ("year first", "day first", "month first")]


class RepeatedHours:
    """Finds whether there is a zone in which all of some labels name two moments."""

    def __init__(self) -> None:
        self._readings: list[tuple[TimeFormat, zoneinfo.ZoneInfo]] | None = None

    def admit(self, labels: Iterable[str]) -> bool:
        """Together with those that were given before."""
        if self._readings is None:
            zones = list(map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()))
            self._readings = [(form, zone) for form in _FORMS for zone in zones]
        for label in labels:
            if not self._readings:
                break
            # A date alone would pass for midnight, which comes twice in some zones.
            has_clock = ":" in label or sum(map(str.isdigit, label)) > 8
            seconds = {form: form.seconds(np.array([label]))[0] for form in _FORMS}
            self._readings = [
                (form, zone)
                for form, zone in self._readings
                if has_clock and _comes_twice(seconds[form], zone)
            ]
        return bool(self._readings)


def _comes_twice(seconds: float, zone: zoneinfo.ZoneInfo) -> bool:
    """Meters may label an interval by its end, so the moment just before counts too."""
    if np.isnan(seconds):
        return False
    epoch = datetime.datetime(1970, 1, 1, tzinfo=zone)
    moments = (epoch + datetime.timedelta(seconds=seconds - back) for back in (0, 1))
    return any(one.timestamp() < one.replace(fold=1).timestamp() for one in moments)
