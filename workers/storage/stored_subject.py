"""A stored result, as the figure and the web page read it."""

from functools import partial

from lrcore.showing.arrangement import form_of
from lrcore.showing.subject import Subject, is_ordered
from workers.storage.stored_result import StoredResult


def subject_of(result: StoredResult) -> Subject:
    layout, form = result.layout, form_of(result.layout, result.summary["method"])
    ordered = is_ordered(result.normal, layout, form)
    return Subject(layout, form, ordered, partial(result.read, "data"), result.expected)
