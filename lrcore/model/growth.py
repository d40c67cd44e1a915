"""Which components to try next."""

import math
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Matrix
from lrcore.model.annealing import is_loud, narrowed
from lrcore.model.estimate import Estimate, lags_of
from lrcore.model.rank import Spectrum, extended, probe
from lrcore.model.restart import LAGGING

LEAST_PROBE = 12
ECHO = 0.5  # A component below this share of the strongest may be only its distortion.
FAINT = 0.8  # Where the spectrum has no gap, components this near the edge are worth a try;
DEAR_WORK = 1e9  # but not beyond this many entries times the rank squared.


class Proposal(NamedTuple):
    wider: Estimate | None
    leftover: float  # The strongest component of the residual, over the edge of the noise.
    guessed: bool = False  # That much of the noise is outliers.


def rank_budget(shape: tuple[int, int]) -> int:
    side = min(shape)
    return max(1, min(side - 1, int(8 * math.sqrt(side))))


def propose(
    matrix: Matrix, fit: Estimate, room: int, given: bool, offered: int, random: np.random.Generator
) -> Proposal:
    """Up to `room` components of the residual. `offered` is how many the last proposal had."""
    width = room if given else min((4 if offered == LEAST_PROBE else 1) * fit.rank, 96)
    spectrum = probe(matrix, fit, max(LEAST_PROBE, width), random)
    heights = spectrum.heights
    clear = int((heights > 1).sum())
    if clear and heights[clear - 1] < 1.1 * heights[min(clear, len(heights) - 1)]:
        dear = len(fit.u) * fit.v.size * fit.rank > DEAR_WORK
        clear = int((heights > (1.25 if dear else FAINT)).sum())
    count = min(clear, max(_leading(spectrum), fit.rank // 2 * (fit.rank > 8)), room)
    return Proposal(extended(fit, spectrum, count) if count else None, float(heights[0]))


def propose_hidden(
    matrix: Matrix, fit: Estimate, room: int, given: bool, random: np.random.Generator
) -> Proposal:
    """What the whole residual does not show: a component of the rows that lag, or one that lies
    under many outliers. Failing those, a rank that was given is made up from the noise."""
    width = max(LEAST_PROBE, room * given)
    lagging = lags_of(fit.noise)[0] > LAGGING
    if lagging.sum() > 1:
        spectrum = probe(matrix, fit, width, random, lagging)
        if count := min(_leading(spectrum), room):
            return Proposal(extended(fit, spectrum, count), fit.leftover)
    if is_loud(fit):
        narrow = narrowed(fit)
        spectrum = probe(matrix, narrow, width, random)
        if spectrum.heights[0] > (0.85 if len(fit.u) * len(fit.v) < 1e5 else 1):
            count = room if given else min(int((spectrum.heights > FAINT).sum()), room)
            return Proposal(extended(narrow, spectrum, count), fit.leftover, guessed=True)
    if given and not fit.noise.exact:
        wider = extended(fit.with_noise(insistent=True), probe(matrix, fit, width, random), room)
        return Proposal(wider, fit.leftover)
    return Proposal(None, fit.leftover)


def _leading(spectrum: Spectrum) -> int:
    return int((spectrum.heights > max(1, ECHO * spectrum.heights[0])).sum())
