"""Which components to try next."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix
from lrcore.model.estimate import Estimate
from lrcore.search.annealing import is_mostly_noise, narrowed
from lrcore.search.settings import (
    ECHO,
    FAINT,
    FAINTEST,
    GAP,
    LEAST_PROBE,
    MOST_PROBE,
    SMALL,
    Settings,
)
from lrcore.search.spectrum import extended, probe


class Proposal(NamedTuple):
    wider: Estimate | None
    leftover: float  # The height of the residual's strongest component.
    annealed: bool = False  # It rests on the guess that most entries are outliers.


def propose(
    matrix: Matrix,
    fit: Estimate,
    settings: Settings,
    growing: bool,
    stalled: bool,
    random: np.random.Generator,
) -> Proposal:
    """The residual's components, or those that lie under many outliers. Many are sought only
    where the rank has been `growing`, and only the second kind once the first has `stalled`."""
    room = settings.room(matrix.shape, fit.rank)
    sought = max(LEAST_PROBE, room if settings.rank else min(2 * fit.rank * growing, MOST_PROBE))
    spectrum = probe(matrix, fit, sought, random)
    leftover = float(spectrum.heights[0])
    if not stalled and (count := min(_worth_trying(fit, spectrum.heights), room)):
        return Proposal(extended(fit, spectrum, count), leftover)
    if room and is_mostly_noise(fit):
        spectrum = probe(matrix, narrow := narrowed(fit), sought, random)
        if spectrum.heights[0] > (FAINT if len(fit.u) * len(fit.v) < SMALL else 1):
            count = room if settings.rank else min(int((spectrum.heights > FAINTEST).sum()), room)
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
    if clear and heights[clear - 1] < GAP * heights[min(clear, len(heights) - 1)]:
        clear = int((heights > FAINT).sum())
    leading = int((heights > max(1, ECHO * heights[0])).sum())
    return min(clear, max(leading, fit.rank // 2 * (fit.rank > 8)))  # A high rank grows by half.
