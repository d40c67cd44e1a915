"""The model's unknowns.

    x[i, j] = u[i] . v[j] + rows.scale[i] * columns.scale[j] * t     or, by `chance`, an outlier

`t` is Student's, and an outlier is Cauchy's. A "line" is a row or a column.
"""

from typing import Any, NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.factors import energies_of, gram_of
from lrcore.engine.linalg import triangular_root
from lrcore.engine.numbers import is_single, single, squared
from lrcore.engine.sampling import Survey

HEAVY_WORK = 3e8  # Entries times rank.
LIGHTEST_TAILS = 64.0
POOR = 4.0  # A line this much noisier than the rest may not have been fitted.


class Lines(NamedTuple):
    """What the model knows of each row, or of each column."""

    scale: Array  # Of its noise. The rows' carry the data's units; the columns' are about 1.
    size: Array  # Of its variation, if it is a feature; 1 for a sample.
    varies: Array  # 0 for a constant line, which says nothing about the noise; otherwise 1.
    mass: Array  # The total weight of its entries.
    step: Array  # Between its levels, in those of the data: 0 if it has none.

    @classmethod
    def plain(cls, scale: Array, length: int) -> "Lines":
        """Lines of that `length`, of which only the noise is known."""
        ones = np.ones(len(scale))
        return cls(scale, ones, ones, length * ones, ones)

    def part(self, index: slice | Array) -> "Lines":
        return Lines(*(field[index] for field in self))

    def typical(self, values: Array) -> float:
        """The median over the lines that vary."""
        return middle(values[self.varies > 0])


class Noise(NamedTuple):
    """Everything in the model but the factors."""

    rows: Lines
    columns: Lines
    floor: float  # The deviation of data that is exact but for rounding.
    magnitude: float  # Of the data.
    step: float = 0.0  # The unit of the lines' steps.
    counts: bool = False  # The variance grows with the fit.
    turned: bool = False  # The features are the rows.
    chance: float = 1e-3  # Of an outlier.
    tails: float = LIGHTEST_TAILS  # Student's degrees of freedom.
    alike: bool = False  # The lines' noise is one, unless they differ plainly.
    unshrunk: bool = False  # No component is shrunk away, since the rank was asked for.
    exact: bool = False  # Nothing but rounding is left.
    parts: int = 1  # 2 if the noise is complex. A scale is then that of its modulus.

    @property
    def deviation(self) -> float:
        """Of a typical entry."""
        scale = self.rows.typical(self.rows.scale) * self.columns.typical(self.columns.scale)
        return float(scale * np.sqrt(self.tails / (self.tails - 1)))

    def precision(self, dtype: np.dtype, work: float) -> np.dtype:
        """The type for products: float32 where they are the cost, and the noise hides rounding."""
        hidden = self.deviation > 3e-4 * self.magnitude
        return single(dtype) if hidden and work > HEAVY_WORK else dtype


class Estimate(NamedTuple):
    u: Array
    v: Array
    noise: Noise
    score: float = -np.inf  # The mean log density of an entry, as predicted without that entry.
    stable: bool = True  # False if the search broke down, and this is the last fit before that.
    coherence: float = 1.0  # The greatest leverage of a line, over the mean.
    spare: float = 1.0  # The share of the entries' freedom that the factors leave.
    leftover: float = 0.0  # The strongest component of the residual; above 1, it is not noise.
    supported: int = 0  # How many components stand above the noise.

    @property
    def rank(self) -> int:
        return int(self.v.shape[1])

    @property
    def density(self) -> float:
        """The share of all entries that the fit rests on."""
        return min(float(self.noise.rows.mass.mean()) / len(self.v), 1.0)

    def with_noise(self, **changes: Any) -> "Estimate":
        return self._replace(noise=self.noise._replace(**changes))


def middle(values: Array, share: float = 0.5) -> float:
    """A quantile, from a few thousand of the values at most. It is needed often."""
    some = values[:: 1 + 6 * (len(values) // 12_000)]
    at = int(share * len(some))
    return float(np.partition(some, at)[at]) if len(some) else 0.0


def noise_shares(lines: Lines, others: Lines) -> Array:
    """Each line's noise, as a share of the variation that its entries would have anyway."""
    return lines.scale / lines.size * others.typical(others.scale / others.size)


def relative_noise(noise: Noise) -> tuple[Array, Array]:
    """How much noisier each row and column is than most: both outright, and for its size."""
    ratios = []
    for lines, others in (noise.rows, noise.columns), (noise.columns, noise.rows):
        shares = noise_shares(lines, others)
        ratio = np.minimum(shares / lines.typical(shares), lines.scale / lines.typical(lines.scale))
        ratios.append(ratio / (25 if noise.exact else 1))  # Rounding is uneven.
    return ratios[0], ratios[1]


def has_poor_lines(fit: Estimate) -> bool:
    return any((ratios > POOR).any() for ratios in relative_noise(fit.noise))


def rounding(dtype: np.dtype) -> float:
    """The relative error that exact data of this type may show."""
    return 2.5e-7 if is_single(dtype) else 1e-12


def without_noise(
    u: Array, v: Array, dtype: np.dtype, survey: Survey, turned: bool = False
) -> Estimate:
    """For factors that did not come from the model. The check of the answer finds their noise."""
    floor = rounding(dtype) * survey.magnitude
    rows = Lines.plain(np.full(len(u), floor), len(v))
    columns = Lines.plain(np.ones(len(v)), len(u))
    if turned:
        rows = rows._replace(size=np.full(len(u), survey.magnitude))
    else:
        columns = columns._replace(size=np.full(len(v), survey.magnitude))
    noise = Noise(rows, columns, floor, survey.magnitude, turned=turned, exact=True)
    return Estimate(u, v, noise._replace(parts=survey.parts), supported=v.shape[1])


def moments(own: Array, other: Array) -> tuple[Array, Array]:
    """The squared mean and the variance of the fit along each line of `own`."""
    mean = other.mean(axis=0)
    centred = other - mean
    root = triangular_root(gram_of(centred) / len(other))
    return squared(own @ mean), energies_of(own, root.T)


def feature_moments(fit: Estimate) -> tuple[Array, Array]:
    return moments(fit.u, fit.v) if fit.noise.turned else moments(fit.v, fit.u)
