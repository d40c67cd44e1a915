"""A job that has been checked against everything that its metadata can tell."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from lrcore.containers.layout import Layout
from lrcore.engine.numbers import is_complex
from lrcore.engine.run import Report
from lrcore.methods import METHODS
from lrcore.scene.recognition import may_be_video
from lrcore.solver.request import Request
from lrcore.uses.projection import ProjectParams, is_turned
from workers.jobs.spec import Spec
from workers.storage.locations import Roots
from workers.storage.zarr_sources import Input, ZarrSource

# Writes the input at a location unless it is there already, and returns its digest.
Convert = Callable[[str, Report], str]


@dataclass(frozen=True)
class Limits:
    rank: int = 2000
    iterations: int = 100_000
    chunk_bytes: int = 4 << 30
    entries: int = 10**13
    side: int = 10**8


@dataclass(frozen=True)
class Job:
    spec: Spec
    source: Input
    layout: Layout
    output: str
    basis: str | None
    reads: tuple[str, ...]
    request: Request
    outputs: tuple[str, ...]
    roots: Roots
    conversion: str | None = None  # If the job made its own source: a digest of what from.

    @property
    def measured(self) -> Input:
        """The source as the fit sees it, with gaps in place of the kept columns."""
        if not isinstance(self.source, ZarrSource):
            return self.source
        return replace(self.source, hidden=self.request.reading.kept.columns)

    @property
    def turned(self) -> bool:
        if isinstance(self.request.params, ProjectParams):
            return is_turned(self.source.shape, self.request.params)
        return self.spec.kind != "track" and self.request.turned(self.source.shape)

    @property
    def may_be_scene(self) -> bool:
        if is_complex(self.source.dtype):
            return False
        asked = self.request.method == "scene" or getattr(self.request.params, "video", False)
        return may_be_video(self.source.full_shape) if asked is None else asked

    @property
    def goes_by_sample(self) -> bool:
        """If it is long. Clustering and an updating projection need every sample's coefficients."""
        return self.spec.kind in ("decompose", "project") and not self.spec.params.get("update")

    @property
    def keeps_input(self) -> bool:
        """Whether the result may hold a copy of an input that is small, or that was converted."""
        return self.spec.outputs is None and self.spec.kind in ("decompose", "project")

    @property
    def full_states(self) -> int:
        method = METHODS.get(self.request.method)
        return method.full_states if method else 0


@dataclass(frozen=True)
class UnreadJob:
    """A job whose input must be turned into Zarr before anything more can be checked."""

    spec: Spec
    output: str
    reads: tuple[str, ...]
    roots: Roots
    limits: Limits | None
    convert: Convert
