"""Tasks that have not been sent yet."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dask.task_spec import Task


class Planned(NamedTuple):
    """A task that has not been sent yet."""

    key: tuple[str, str, int]
    task: Task
    inputs: Sequence[Any]
    workers: list[str]  # Where it had best run.
    priority: int
