"""Which components to try next."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix
from lrcore.model.estimate import Estimate
from lrcore.search.annealing import is_mostly_noise, narrowed
from lrcore.search.settings import DEAR_WORK, ECHO, FAINT, LEAST_PROBE, MOST_PROBE, Settings
from lrcore.search.spectrum import extended, probe


class Proposal(NamedTuple):
    wider: Estimate | None
    leftover: float  # The height of the residual's strongest component.
    annealed: bool = False  # It rests on the guess that most entries are outliers.


def propose(
    matrix: Matrix, fit: Estimate, settings: Settings, added: int, random: np.random.Generator
) -> Proposal:
    """The residual's components, or those that lie under many outliers. `added` is how many the
    last proposal had: if that was all that were looked for, many more are likely."""
    room = settings.room(matrix.shape, fit.rank)
    likely = (
        room if settings.rank else min((4 if added == LEAST_PROBE else 1) * fit.rank, MOST_PROBE)
    )
    spectrum = probe(matrix, fit, max(LEAST_PROBE, likely), random)
    leftover = float(spectrum.heights[0])
    if count := min(_worth_trying(fit, spectrum.heights), room):
        return Proposal(extended(fit, spectrum, count), leftover)
    if room and is_mostly_noise(fit):
        narrow = narrowed(fit)
        spectrum = probe(matrix, narrow, max(LEAST_PROBE, likely), random)
        if spectrum.heights[0] > (0.85 if len(fit.u) * len(fit.v) < 1e5 else 1):
            count = room if settings.rank else min(int((spectrum.heights > FAINT).sum()), room)
            return Proposal(extended(narrow, spectrum, count), leftover, annealed=True)
    return Proposal(None, leftover)


def padded(
    matrix: Matrix, fit: Estimate, settings: Settings, random: np.random.Generator
) -> Estimate:
    """Make up the rank that was given, with whatever leads the residual."""
    room = settings.room(matrix.shape, fit.rank)
    spectrum = probe(matrix, fit, max(LEAST_PROBE, room), random)
    return extended(fit.with_noise(unshrunk=True), spectrum, room)


def _worth_trying(fit: Estimate, heights: Array) -> int:
    clear = int((heights > 1).sum())
    if clear and heights[clear - 1] < 1.1 * heights[min(clear, len(heights) - 1)]:
        dear = len(fit.u) * fit.v.size * fit.rank > DEAR_WORK
        clear = int((heights > (1 / FAINT if dear else FAINT)).sum())
    leading = int((heights > max(1, ECHO * heights[0])).sum())
    return min(clear, max(leading, fit.rank // 2 * (fit.rank > 8)))  # A high rank grows by half.
