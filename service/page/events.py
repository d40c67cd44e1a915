"""The data behind the list of events, and behind the view of one."""

from functools import cached_property

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE, LEAST_SCORE, Events
from lrcore.errors import InputError
from lrcore.showing.arrangement import Plane, form_of
from lrcore.showing.stretches import Departure, Sample, Stretch, box_on
from lrcore.showing.subject import Event
from lrcore.showing.words import Told, column_names
from service.page.frames import Film
from service.page.packing import Json, packed, time_axis
from workers.storage.stored_result import StoredResult, Unavailable
from workers.storage.stored_subject import subject_of

PAGE = 100
PLOTTED = 3  # Culprits.


class EventViews:
    def __init__(self, result: StoredResult, drawn: Plane | Film | None):
        self._result, self._drawn = result, drawn
        self._form = form_of(result.layout, result.summary["method"])

    @cached_property
    def _events(self) -> Events:
        return self._result.events(LEAST_SCORE)

    def page(self, offset: int) -> Json:
        """The first has every score too, so that the page can count those over any limit."""
        try:
            events = self._events
        except Unavailable as error:
            return {"found": [], "why": str(error)}
        listed = Event.each_of(events.part(slice(offset, offset + PAGE)))
        found = {"found": list(map(self._listed, listed))}
        if offset:
            return found
        scores = packed(events.score, np.float64)
        return found | {"scores": scores, "least": LEAST_SCORE, "usual": DEFAULT_SCORE}

    def one(self, number: int) -> Json:
        if number >= len(self._events.score):
            raise InputError("This result has no such event. Ask for one that the list has.")
        (event,), subject = (
            Event.each_of(self._events.part(np.array([number]))),
            subject_of(self._result),
        )
        found: Json = {"names": column_names(subject.layout, event.culprits)}
        if isinstance(self._drawn, Plane):
            found["map"] = packed(Departure.of(subject, event, self._drawn).values)
        if subject.ordered:
            rows, *lines = Stretch.of(subject, event, 1 if self._drawn else PLOTTED)
            data, expected = ([packed(own, np.float64) for own in one.T] for one in lines)
            axis = time_axis(subject.layout, rows)
            found["stretch"] = axis | {"data": data, "expected": expected}
        elif not self._drawn:
            sample = Sample.of(subject, event)._asdict()
            found["sample"] = {name: packed(own, np.float64) for name, own in sample.items()}
        return found

    def _listed(self, event: Event) -> Json:
        found: Json = {
            "told": Told.of(event, self._result.layout, self._form)._asdict(),
            "start": event.start,
            "end": event.end,
            "row": event.peak,
            "column": int(event.culprits[0]),
            "score": event.score,
        }
        if not (drawn := self._drawn):
            return found
        box = box_on(drawn, event) if isinstance(drawn, Plane) else drawn.box(event.low, event.high)
        return found | drawn.locate(event.culprits[:1])[0] | {"box": box}
