"""Looks for a missing component during two sweeps, so that a large matrix needs no passes for it.

Each sweep also takes a few vectors one power step through the weighted residual. After two steps,
noise alone has stretched them by a known amount. Any more calls for a proper probe.
"""

import math
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix
from lrcore.engine.factors import gram_of, inner
from lrcore.engine.linalg import orthonormalise, triangular_inverse, triangular_root
from lrcore.engine.run import Advance
from lrcore.model.estimate import Estimate, has_poor_lines
from lrcore.model.sweep import PowerStep, exact_sides, sweep
from lrcore.search.annealing import is_mostly_noise
from lrcore.search.descent import Descent
from lrcore.search.spectrum import pruned

VECTORS = 8
LEAST_ENTRIES = 1 << 22  # Below this, a probe is cheap.
STEADY = 0.05  # The change in the noise, from one sweep to the next.
NEGLIGIBLE = 0.25  # Of the error that the noise leaves; it adds 3% to that.


class TwoSweeps(NamedTuple):
    state: Descent
    vectors: Array  # One entry for each column.
    stretch: float = np.inf  # Over the most that noise would give.
    moved: float = 0.0
    to_go: float = np.inf  # In units of the noise.

    @classmethod
    def before(cls, fit: Estimate, random: np.random.Generator) -> "TwoSweeps":
        vectors = _beside(fit, random.standard_normal((len(fit.v), VECTORS)))
        return cls(Descent(fit), orthonormalise(vectors)[0])

    @property
    def lacks_nothing(self) -> bool:
        fit = self.state.fit
        return self.stretch < 1 and not (is_mostly_noise(fit) or has_poor_lines(fit))

    def is_final(self, tol: float | None) -> bool:
        fit = self.state.fit
        error = math.sqrt(fit.rank * (1 / len(fit.u) + 1 / len(fit.v)) / fit.density)
        return self.to_go < (NEGLIGIBLE * error if tol is None else tol)


def is_worthwhile(fit: Estimate) -> bool:
    large = len(fit.u) * len(fit.v) >= LEAST_ENTRIES and len(fit.v) >= 4 * (fit.rank + VECTORS)
    return large and fit.rank > 0 and not (fit.noise.exact or any(exact_sides(fit)))


def advance(matrix: Matrix, last: TwoSweeps, iteration: int) -> Advance:
    before = last.state.fit
    fit, _, moved, excess, power = sweep(matrix, before, vectors=last.vectors)
    image = _beside(before, power.image)
    now = TwoSweeps(Descent(fit, excess=excess), orthonormalise(image)[0], moved=moved)
    if iteration:
        # Sweeps close in at a steady rate, which tells how far there is still to go.
        # The first one's noise held the error that it took out.
        fall = math.log(before.noise.deviation / fit.noise.deviation)
        steady = last.moved and -STEADY < fall < STEADY + math.log1p(last.moved**2) / 2
        now = now._replace(
            state=Descent(pruned(fit), excess=excess),
            stretch=_stretch(power._replace(image=image), before.rank),
            to_go=moved * moved / last.moved if steady else np.inf,
        )
    return Advance(now, moved * fit.noise.deviation, bool(iteration))


def _stretch(power: PowerStep, rank: int) -> float:
    scaled = power.image @ triangular_inverse(triangular_root(gram_of(power.left))).conj()
    height, width = len(power.left) - rank, len(power.image) - rank  # What the fit leaves free.
    # The ratio of the fourth moment of Marchenko and Pastur's law to its third.
    moments = np.polyval([1, 6, 6, 1], width / height) / np.polyval([1, 3, 1], width / height)
    by_noise = power.energy / width * moments * (1 + 2.5 * np.sqrt(VECTORS / max(height, width)))
    return float(np.linalg.eigvalsh(gram_of(scaled))[-1] / (by_noise + 1e-300))


def _beside(fit: Estimate, vectors: Array) -> Array:
    span = orthonormalise(fit.v / fit.noise.columns.scale[:, None])[0]
    return np.asarray(vectors - span @ inner(span, vectors))
