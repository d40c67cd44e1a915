"""How far real entries stray from what is expected of them, and which are too far to be real."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, stdtrit

from lrcore.engine.blocks import Array, Index

TAILS = (2.0, 3.0, 4.0, 6.0, 10.0, 20.0)
BREADTHS = (1.0, 3.0)  # Of the outliers, in their column's deviations.
MOST_CASES = 2000
PRIOR_CASES = 5  # The weight of the belief that the model's deviations are right.
MEDIAN, NINE_IN_TEN = 0.6745, 1.645  # Of the size of a standard normal value.


class Misses(NamedTuple):
    """Entries less what was expected without them, in their columns' deviations."""

    sizes: Array
    deviations: Array  # As the model gives them.
    far: Array  # From 0 for a gap by itself to 1 in a long one.

    @classmethod
    def joined(cls, parts: Sequence["Misses"]) -> "Misses":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def part(self, chosen: Index) -> "Misses":
        return Misses(*(own[chosen] for own in self))

    def thinned(self) -> "Misses":
        return self.part(slice(None, None, 1 + len(self.sizes) // MOST_CASES))

    def excess(self, share: float, normal: float, cases_in_one: int = 1) -> float:
        """That quantile of the sizes, over what the deviations promise. Few cases say little."""
        if not self.sizes.size:
            return 1.0
        cases = len(self.sizes) / cases_in_one
        found = max(np.quantile(np.abs(self.sizes) / self.deviations, share) / normal, 1e-3)
        return float(found ** (cases / (cases + PRIOR_CASES)))


class ErrorLaw(NamedTuple):
    """A miss is Student's, or with some chance an outlier, which is Cauchy's."""

    scale: float = 1.0
    tails: float = TAILS[-1]
    chance: float = 0.01
    breadth: float = BREADTHS[0]
    near_bars: float = 1.0  # Times the model's deviations, so that 1.645 of them hold nine in ten.
    far_bars: float = 1.0  # And times this in long gaps.

    def bars(self, misses: Misses) -> Array:
        return np.asarray(misses.deviations * self.near_bars * self.far_bars**misses.far)

    def outliers(self, misses: Misses) -> Array:
        real, wrong = self.densities(misses)
        beyond = np.abs(misses.sizes) > 3 * self.scale * misses.deviations
        return np.asarray(beyond & (self.chance * wrong > (1 - self.chance) * real))

    def densities(self, misses: Misses) -> tuple[Array, Array]:
        sizes, tails = np.clip(misses.sizes.astype(np.float64), -1e30, 1e30), self.tails
        scales = self.scale * misses.deviations * self.far_bars**misses.far
        peak = np.exp(gammaln((tails + 1) / 2) - gammaln(tails / 2)) / np.sqrt(np.pi * tails)
        real = peak / scales * (1 + (sizes / scales) ** 2 / tails) ** (-(tails + 1) / 2)
        return real, self.breadth / np.pi / (self.breadth**2 + sizes**2)


def fit_errors(hidden: Misses, suspects: Misses, sound: int) -> ErrorLaw:
    """`hidden` were left out, and stand for so many `sound` entries."""
    if not hidden.sizes.size:
        return ErrorLaw()
    near, far = hidden.part(hidden.far < 0.5), hidden.part(hidden.far >= 0.5)
    middle, near_bars = near.excess(0.5, MEDIAN), near.excess(0.9, NINE_IN_TEN)
    far_bars = far.excess(0.9, NINE_IN_TEN * near_bars, cases_in_one=10)
    parts = hidden.thinned(), suspects.thinned()
    cases, counts = Misses.joined(parts), [len(part.sizes) for part in parts]
    totals = np.array([sound, len(suspects.sizes)])
    weights = np.repeat(totals / totals.sum() / np.maximum(counts, 1), counts)

    def fitted(tails: float, breadth: float) -> tuple[float, ErrorLaw]:
        scale = float(middle * MEDIAN / stdtrit(tails, 0.75))
        law = ErrorLaw(scale, tails, 0.01, breadth, near_bars, far_bars)
        (real, wrong), chance = law.densities(cases), law.chance
        for _ in range(8):
            either = chance * wrong + (1 - chance) * real
            chance = min(max(chance * float(weights @ (wrong / either)), 1e-5), 0.9)
        return float(weights @ np.log(either)), law._replace(chance=chance)

    return max(fitted(tails, breadth) for tails in TAILS for breadth in BREADTHS)[1]
