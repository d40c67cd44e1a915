"""The back end for a matrix on a Dask cluster."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.sizeof import sizeof
from distributed import Future
from numpy.typing import DTypeLike

from lrcore.engine.blocks import Array, Index, PerRow, Sliceable, Window, combine, cut
from lrcore.engine.sources import View
from workers.clusters import restage, samples, tasks
from workers.clusters.graphs import Planned
from workers.clusters.partitioning import (
    BYTES_PER_ENTRY,
    Plan,
    Resources,
    even_rows,
    partition_count,
)
from workers.clusters.session import Session
from workers.clusters.tasks import Kept, Partition, Sealed
from workers.storage import locations
from workers.storage.patience import patiently
from workers.storage.scratch_copy import Copy

T = TypeVar("T")

FAN_IN = 4
BROADCAST_BYTES = 256 << 10
# The scheduler keeps every task since the state was last saved, and replays them on a loss.
LONGEST_CHAIN = 100
HEAVIEST_CHAIN = 64 << 20
MANY_TASKS = 1024  # Beyond this, windows share tasks: the scheduler takes them one at a time.
LARGEST_BATCH = 64
LONGEST_SEAMS = 1 << 20  # Columns along the edges between partitions.


class DaskMatrix:
    """Implements `Matrix`. One round is one task for each partition, summed as a tree."""

    def __init__(
        self,
        session: Session,
        view: View,
        plan: Plan,
        resources: Resources,
        replan: Callable[[], tuple[Plan, Resources]] | None = None,
    ):
        """`replan` is asked before each round. The blocks stay as they are, whatever it says."""
        self._session, self._view, self._plan, self._replan = session, view, plan, replan
        self.shape, self.dtype, self.entries = view.shape, view.dtype, view.entries
        self._spans = list(cut(self.shape[0], plan.block_rows))
        self._readable: View | None = None
        self._transposed: DaskMatrix | None = None
        self._sampling = samples.is_worthwhile(view)
        self._files: set[str] = set()
        self._pinned: set[str] = set()
        self._round = self._chain = self._chain_bytes = 0
        self._share_out(plan.mode, resources, [{} for _ in self._spans])

    def _share_out(self, mode: str, resources: Resources, states: list[Kept]) -> None:
        self._resources, self.threads = resources, resources.total_threads
        self._resident = mode == "resident"
        count = partition_count(self.shape[0], self._row_bytes(self.shape), self.threads)
        edges = sorted({len(self._spans) * k // count for k in range(count + 1)})
        self._groups = [self._spans[low:high] for low, high in itertools.pairwise(edges)]
        self._states: list[Future | list[Kept]] = [
            states[low:high] for low, high in itertools.pairwise(edges)
        ]
        self._data: list[Future] | None = None

    def _follow_workers(self) -> None:
        if self._replan:
            plan, resources = self._replan()
            if resources is not self._resources:
                self._plan = self._plan._replace(mode=plan.mode)
                self._share_out(plan.mode, resources, self.persist())

    def sum(self, step: Callable[..., T], *shared: Any) -> T:
        self._follow_workers()
        session, name = self._session, step.__name__
        partitions, data = self._partitions()
        common = tuple(None if isinstance(item, PerRow) else item for item in shared)
        sent: Any = Sealed(common)
        if len(partitions) > 2 and sizeof(common) > BROADCAST_BYTES:
            sent = session.task("share", Sealed, common)
        self._round += 1
        spill = None if self._resident else str(self._round)
        stepped, parts = [], []
        for number, (partition, before) in enumerate(zip(partitions, self._states, strict=True)):
            own = {
                position: PerRow(item.values[partition.rows])
                for position, item in enumerate(shared)
                if isinstance(item, PerRow)
            }
            inputs = (sent, data[number], Sealed(before) if isinstance(before, list) else before)
            # Tasks with an input in common would all first queue where that lies.
            task = self._dealt(number) if isinstance(sent, Planned) else self._at(number)
            part = tasks.Round(step, own, spill)
            stepped.append(task(name, tasks.step, partition, part, inputs=inputs))
            parts.append(task("fetch", tasks.outcome, bool(spill), inputs=stepped[-1:], priority=1))
        stepped = stepped if self._resident else []
        while len(parts) > 1 and len(partitions) > FAN_IN:
            parts = [
                session.task("add", tasks.add, inputs=parts[group], priority=1)
                for group in cut(len(parts), FAN_IN)
            ]
        futures = session.start([*stepped, *parts])
        total, states = combine(session.gather(futures[len(stepped) :]))
        self._set_states([futures[k] if kept is None else kept for k, kept in enumerate(states)])
        self._chain += 1
        self._chain_bytes += sizeof(shared)
        result: T = total
        return result

    def map(self, windows: Sequence[Window]) -> list[Any]:
        self._follow_workers()
        self._keep_samples(windows)
        partitions, data = self._partitions()
        at = self._at
        planned, numbers = [], []
        # Windows on held data go as one task: among many, the scheduler would move that data.
        batches: dict[tuple[int, str, int], list[int]] = defaultdict(list)
        few = math.ceil(len(windows) / max(MANY_TASKS, 4 * self.threads))
        size = len(windows) if self._resident else min(few, LARGEST_BATCH)
        edges = [part.rows.start for part in partitions] + [self.shape[0]]
        for number, window in enumerate(windows):
            name, shares = window.function.__name__, _shares(window.rows, edges)
            if len(shares) == 1:
                batches[min(shares), name, number // size].append(number)
                continue
            pieces = [
                at(k)("gather", tasks.piece, partitions[k], rows, window.columns, inputs=[data[k]])
                for k, rows in shares.items()
            ]
            planned.append(self._session.task(name, tasks.on_pieces, window, inputs=pieces))
            numbers.append(number)
        for (k, name, _), batch in batches.items():
            own = [windows[number] for number in batch]
            planned.append(at(k)(name, tasks.on_windows, partitions[k], own, inputs=[data[k]]))
            numbers += batch
        values = itertools.chain.from_iterable(self._session.run(planned))
        return [value for _, value in sorted(zip(numbers, values, strict=True))]

    def call(self, calls: Sequence[Callable[[], T]]) -> list[T]:
        size = math.ceil(len(calls) / max(MANY_TASKS, 4 * self.threads))
        batches = (calls[part] for part in cut(len(calls), size or 1))
        planned = [self._session.task(_name(one[0]), tasks.on_calls, one) for one in batches]
        return list(itertools.chain.from_iterable(self._session.run(planned)))

    def store(self, shape: tuple[int, ...], dtype: DTypeLike, axis: int = 0) -> Sliceable:
        chunks = (*shape[:axis], self._plan.block_rows, *shape[axis + 1 :])
        return self._session.attempt.new_array(shape, chunks, dtype)

    def sample(self, rows: Array) -> "DaskMatrix":
        shape, plan = (len(rows), self.shape[1]), self._plan
        row_bytes, everything = self._row_bytes(shape), slice(0, shape[1])
        is_slight = len(rows) * row_bytes <= len(self._resources.workers) * plan.block_bytes / 2
        each = math.ceil(len(rows) / self.threads)
        plan = plan._replace(
            mode="resident" if is_slight else "streaming",
            block_rows=math.ceil(each / math.ceil(each * row_bytes / plan.block_bytes)),
        )
        copy = Copy(self._session.attempt, shape, (plan.block_rows, shape[1]), self.dtype)
        parts = cut(len(rows), plan.block_rows)
        self.map([Window(rows[part], everything, copy.keep, (part,)) for part in parts])
        sample = DaskMatrix(self._session, View(copy.source), plan, self._resources)
        sample._sampling = False
        return sample

    def transposed(self) -> "DaskMatrix":
        if self._transposed is None:
            view = self._view.transposed()
            most = self._plan.block_bytes // self._row_bytes(view.shape)
            plan = self._plan._replace(block_rows=even_rows(view.shape[0], most, self.threads))
            self._transposed = DaskMatrix(self._session, view, plan, self._resources, self._replan)
            self._transposed._sampling = False
        return self._transposed

    def rescale(self, rows: Sliceable, columns: Sliceable) -> None:
        rows, columns = map(self._session.attempt.sendable, (rows, columns))
        self._view = replace(self._view, units=(rows, columns))
        self._readable = self._readable and replace(self._readable, units=(rows, columns))
        self._data = self._transposed = None

    def original(self) -> "DaskMatrix":
        self._transposed = None
        # A window that lies across held partitions costs a task for each of them.
        seamless = (len(self._groups) - 1) * self.shape[1] <= LONGEST_SEAMS
        if self._resident and seamless and not (self._view.units or self._view.turned):
            return self
        self._data = None
        view, plan = View(self._view.source), self._plan._replace(mode="streaming")
        direct = DaskMatrix(
            self._session, view, plan._replace(block_rows=view.shape[0]), self._resources
        )
        direct._readable, direct._sampling = view, False
        return direct

    @property
    def is_stateless(self) -> bool:
        return not any(isinstance(group, Future) or any(group) for group in self._states)

    @property
    def chain_is_long(self) -> bool:
        return self._chain >= LONGEST_CHAIN or self._chain_bytes > HEAVIEST_CHAIN

    def persist(self) -> list[Kept]:
        """Write the state to files, and carry on from those. Returns their names for each block."""
        view, attempt = self._readable or self._view, self._session.attempt
        partitions = [Partition(view, group, attempt) for group in self._groups]
        saving = {
            k: self._at(k)(
                "checkpoint", tasks.persist, partitions[k], f"saved{self._round}", inputs=[state]
            )
            for k, state in enumerate(self._states)
            if isinstance(state, Future)
        }
        saved = dict(zip(saving, self._session.run(list(saving.values())), strict=True))
        groups: list[Any] = [saved.get(k, state) for k, state in enumerate(self._states)]
        self._set_states(groups)
        return [kept for group in groups for kept in group]

    def adopt(self, states: list[Kept]) -> None:
        """Carry on from the files that a checkpoint names."""
        blocks = iter(states)
        self._set_states([[next(blocks) for _ in group] for group in self._groups])
        self.pin()

    def pin(self) -> None:
        """Keep the present files for a checkpoint, in place of those of the one before."""
        self._pinned = _files_of(self._states)
        self._set_states(self._states)

    def _set_states(self, states: list[Any]) -> None:
        self._states = states
        if not any(isinstance(state, Future) for state in states):
            self._chain = self._chain_bytes = 0
            needed = _files_of(states) | self._pinned
            for name in self._files - needed:
                patiently(locations.tidy, f"{self._session.attempt.folder}/{name}")
            self._files = needed

    def _keep_samples(self, windows: Sequence[Window]) -> None:
        scattered = any(not isinstance(window.columns, slice) for window in windows)
        if self._sampling and scattered and not self._resident:
            self._sampling = False
            view = self._partitions()[0][0].view
            self._readable = samples.with_samples_kept(self._session, view, self._groups)

    def _partitions(self) -> tuple[list[Partition], list[Any]]:
        """The partitions, and their data if the workers hold it."""
        if self._readable is None:
            group = self._groups[0]
            rows = group[-1].stop if self._resident else self._plan.block_rows
            wasteful = (
                self._view.stored_entries is None
                and restage.waste(self._view, rows) > restage.WASTE_LIMIT
            )
            self._readable = self._view
            if wasteful:
                plain = replace(self._view, units=None)
                copy = restage.restage(
                    self._session, plain, self._plan.block_rows, self._plan.block_bytes
                )
                self._readable = replace(copy, units=self._view.units)
        partitions = [Partition(self._readable, g, self._session.attempt) for g in self._groups]
        if self._resident and self._data is None:
            loads = [self._at(k)("load", tasks.load, part) for k, part in enumerate(partitions)]
            self._data = self._session.start(loads)
        absent: list[Any] = [None] * len(partitions)
        return partitions, self._data or absent

    def _at(self, number: int) -> Callable[..., Planned]:
        """Makes tasks where a partition is held. Left alone, Dask would move it to them."""
        return self._dealt(number) if self._resident else self._session.task

    def _dealt(self, number: int) -> Callable[..., Planned]:
        """Makes tasks for the worker whose turn that partition is."""
        workers = self._resources.workers
        return partial(self._session.task, worker=workers[number % len(workers)])

    def _row_bytes(self, shape: tuple[int, int]) -> int:
        if self.entries:
            return math.ceil(self.entries * BYTES_PER_ENTRY / shape[0])
        return shape[1] * self.dtype.itemsize


def _shares(rows: Index, edges: list[int]) -> dict[int, Index]:
    """The rows that fall to each partition, for those that get any."""
    if isinstance(rows, slice):
        touched = range(bisect.bisect(edges, rows.start) - 1, bisect.bisect_left(edges, rows.stop))
        return {k: slice(max(rows.start, edges[k]), min(rows.stop, edges[k + 1])) for k in touched}
    cuts = np.searchsorted(rows, edges)
    return {int(k): rows[cuts[k] : cuts[k + 1]] for k in np.flatnonzero(np.diff(cuts))}


def _name(call: Callable[[], Any]) -> str:
    return str(getattr(call, "func", call).__name__).lstrip("_")


def _files_of(states: list[Any]) -> set[str]:
    return {name for group in states for kept in group for name in kept.values()}
