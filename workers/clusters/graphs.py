"""Tasks that have not been sent yet, and the graph that they are sent as."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task


class Planned(NamedTuple):
    """A task that has not been sent yet."""

    key: tuple[str, str, int]
    task: Task
    inputs: Sequence[Any]
    workers: list[str]  # Where it had best run.
    priority: int


def graph_of(name: str, tasks: Sequence[Planned], confined: list[str]) -> HighLevelGraph:
    """With the tasks that they need. If any workers are `confined` to, no others get a task."""
    found, unseen = {}, list(tasks)
    while unseen:
        if (one := unseen.pop()).key not in found:
            found[one.key] = one
            unseen += [need for need in one.inputs if isinstance(need, Planned)]
    annotations = {
        "workers": {key: confined or one.workers for key, one in found.items()}.get,
        "priority": {key: one.priority for key, one in found.items()}.get,
        "allow_other_workers": not confined,
    }
    layer = MaterializedLayer({key: one.task for key, one in found.items()}, annotations)
    return HighLevelGraph({name: layer}, {name: set()})
