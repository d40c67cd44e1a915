"""What every method shares: stopping, progress, cancellation, checkpoints and the record."""

import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from lrcore.errors import InputError

T = TypeVar("T")

# A back end sets this to stop a run that is nested in one of its tasks, by raising.
interruption: ContextVar[Callable[[], None] | None] = ContextVar("interruption", default=None)


def check_interruption() -> None:
    """In a task: raises if the job has been stopped."""
    if check := interruption.get():
        check()


class Progress(NamedTuple):
    """What a `progress` callback receives. `fraction` is an estimate that never falls."""

    stage: str
    iteration: int
    fraction: float


Report = Callable[[Progress], object]


class Advance(NamedTuple):
    """The outcome of one iteration: the next state, a figure for the history, and the verdict."""

    state: Any
    measure: float
    done: bool


class Keeper(Protocol):
    """Stores a run's record together with the blocks' state."""

    def restore(self) -> dict[str, Any] | None: ...

    def offer(self, record: dict[str, Any]) -> None:
        """The run is at a point that it could resume from; save it if one is due."""


def new_record(finished: dict[str, Any]) -> dict[str, Any]:
    return {"finished": finished, "loop": None, "warnings": [], "notes": [], "timings": {}}


class Run:
    """One run of a method.

    A run is resumed by calling the method again: what `once` and `loop` finished is then answered
    from the record. So only code inside them may change the blocks' state, and they hold only
    arrays, plain values and tuples of these.
    """

    def __init__(
        self,
        seed: int = 0,
        progress: Report | None = None,
        keeper: Keeper | None = None,
    ):
        if progress and not callable(progress):
            raise InputError("`progress` must be a function, such as print. Or leave it out.")
        self.seed = seed
        self._progress = progress
        self._keeper = keeper
        self._record: dict[str, Any] = (keeper and keeper.restore()) or new_record({})
        self.warnings: list[str] = self._record["warnings"]
        self.notes: list[str] = self._record["notes"]
        self.timings: dict[str, float] = self._record["timings"]
        self.history: list[float] = []
        self.converged = True
        self._marked: set[str] = set()
        self._fraction = 0.0
        self._clock = time.perf_counter()

    def random(self, *key: int) -> np.random.Generator:
        """A stream that depends on the seed and the key alone, so that resuming repeats it."""
        return np.random.default_rng([self.seed, 0x6C72, *key])

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def report(self, stage: str, iteration: int = 0, gain: float = 0.0) -> None:
        """Tell the caller, who cancels by raising. `gain` is the share of the rest just done."""
        self._fraction += gain * (0.9 - self._fraction)
        check_interruption()
        if self._progress:
            self._progress(Progress(stage, iteration, self._fraction))

    def recall(self, name: str) -> Any:
        """What is on record under this name, if anything. Another release may have left it."""
        return self._record["finished"].get(name)

    def once(self, stage: str, compute: Callable[[], T]) -> T:
        if stage not in self._record["finished"]:
            self.report(stage, gain=0.05)
            self._record["finished"][stage] = compute()
            self._reached(stage)
        value: T = self._record["finished"][stage]
        return value

    def loop(
        self,
        stage: str,
        state: T,
        advance: Callable[[T, int], Advance],
        limit: int,
        part: bool = False,
    ) -> T:
        """Call `advance(state, iteration)` until it is done, or `limit` times.

        The last loop of a run gives it its history and says whether it converged. One that is only
        `part` of its stage goes on with the history so far, and `limit` is for all the parts.
        """
        history = list(self.history) if part else []
        name = f"{stage}: from {len(history)}" if part else stage
        if name not in self._record["finished"]:
            state, history = self._record["loop"] or (state, history)
            done = False
            while not done and len(history) < limit:
                self._record["loop"] = (state, history)
                self._reached(stage)
                self.report(stage, len(history), gain=max(0.02, 1 / (limit - len(history) + 1)))
                state, measure, done = advance(state, len(history))
                history.append(float(measure))
            self._record["loop"] = None
            self._record["finished"][name] = (state, history, bool(done))
            self._reached(stage)
        state, history, done = self._record["finished"][name]
        self.conclude(history, done)
        return state

    def mark(self, name: str, state: T) -> T:
        """For the top of a plain loop, with all its variables: a resumed run skips to the round
        that it was in. What the round before has recorded is forgotten."""
        finished = self._record["finished"]
        if name in self._marked or name not in finished:
            finished[name] = (state, self.history)
            for later in list(finished)[list(finished).index(name) + 1 :]:
                del finished[later]
        self._marked.add(name)
        state, self.history = finished[name]
        return state

    def forget(self, prefix: str) -> None:
        """For the end of a `once` that has recorded steps of its own, under such names."""
        self._record["loop"] = None
        for name in [name for name in self._record["finished"] if name.startswith(prefix)]:
            del self._record["finished"][name]

    def conclude(self, history: list[float], converged: bool) -> None:
        self.history, self.converged = list(history), converged

    def _reached(self, stage: str) -> None:
        now = time.perf_counter()
        self.timings[stage] = self.timings.get(stage, 0.0) + now - self._clock
        self._clock = now
        if self._keeper:
            self._keeper.offer(self._record)
