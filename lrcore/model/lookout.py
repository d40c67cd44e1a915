"""Looks for a missing component during the sweeps, so that a large matrix needs no passes for it.

Each sweep also takes a few vectors one power step through the weighted residual. After two steps,
noise alone has stretched them by a known amount. Any more calls for a proper probe.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.linalg import orthonormalise, triangular_inverse, triangular_root
from lrcore.model.estimate import Estimate

VECTORS = 8
LEAST_ENTRIES = 1 << 23  # Below this, a probe is cheap.


class Lookout(NamedTuple):
    vectors: Array  # One entry for each column.
    steps: int = 0
    stretch: float = np.inf  # Over the most that noise would give.

    @classmethod
    def posted(cls, fit: Estimate, random: np.random.Generator) -> "Lookout | None":
        height, width = len(fit.u), len(fit.v)
        if height * width < LEAST_ENTRIES or width < 4 * (fit.rank + VECTORS) or not fit.rank:
            return None
        return cls(_beside(fit, random.standard_normal((width, VECTORS))))

    @property
    def is_quiet(self) -> bool:
        return self.steps == 2 and self.stretch < 1

    def stepped(
        self, fit: Estimate, basis: Array, pulls: Array, left: Array, image: Array, energy: float
    ) -> "Lookout":
        """The residual times the vectors is `left`. Its transpose takes that to `image`, and the
        rows' `basis` to `pulls`. What the fit has yet to take in along its own factors is removed.
        """
        along = np.linalg.lstsq(basis.T @ basis, basis.T @ left, rcond=None)[0]
        left, image = left - basis @ along, _without(fit, image - pulls @ along)
        scaled = image @ triangular_inverse(triangular_root(left.T @ left))
        height, width = len(left), len(image)
        # The ratio of the fourth moment of Marchenko and Pastur's law to its third.
        shape = width / height
        expected = energy / width * np.polyval([1, 6, 6, 1], shape) / np.polyval([1, 3, 1], shape)
        by_chance = 1 + 2.5 * np.sqrt(VECTORS / max(height, width))
        stretch = np.linalg.eigvalsh(scaled.T @ scaled)[-1] / (expected * by_chance + 1e-300)
        return Lookout(orthonormalise(image)[0], self.steps + 1, float(stretch))


def _without(fit: Estimate, vectors: Array) -> Array:
    span = orthonormalise(fit.v / fit.noise.columns.scale[:, None])[0]
    return np.asarray(vectors - span @ (span.T @ vectors))


def _beside(fit: Estimate, vectors: Array) -> Array:
    return orthonormalise(_without(fit, vectors))[0]
