"""Rows of a rare kind get a model of their own, whose components the other rows do not carry.

Under one prior for all, a rare component would cost each ordinary row more than it gains the few.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Block, Matrix, PerRow, Window
from lrcore.engine.linalg import orthonormalise
from lrcore.engine.numbers import adjoint
from lrcore.filtering.exact_rows import row_model_for
from lrcore.filtering.rows import RowModel
from lrcore.model.estimate import Estimate, Lines, middle
from lrcore.search.start import SPREAD, describe, varies_of

RARITY = 5.0  # What a row's log density must gain for it to count as one of a rare kind.
MEASURED_ROWS = 256


class Populations(NamedTuple):
    """The models, commonest first, each with what takes its u to the basis `v`."""

    v: Array
    models: tuple[tuple[RowModel, Array], ...]

    @classmethod
    def of(cls, common: Estimate, sample: Matrix) -> "Populations":
        ratio = _size_per_spread(common, sample, np.arange(len(common.u)))
        return cls(common.v, ((row_model_for(common, ratio), np.eye(common.rank)),))

    def with_another(
        self, other: Estimate, common: Estimate, sample: Matrix, places: Array
    ) -> "Populations":
        """`other` fits the sample's rows at `places`. `v` gains those of its directions that stand
        clear of the common noise."""
        scale = common.noise.columns.scale[:, None]
        white, span = other.v / scale, orthonormalise(self.v / scale)[0]
        rows = other.u / np.maximum(other.noise.rows.scale, common.noise.deviation)[:, None]
        beside = (white - span @ (adjoint(span) @ white)) @ rows.T
        axes, strengths, _ = np.linalg.svd(beside, full_matrices=False)
        fresh = axes[:, strengths > 2 * np.sqrt(beside.shape).sum()]
        v = np.hstack([self.v, fresh * scale])
        turn = np.linalg.lstsq(v / scale, white, rcond=None)[0]
        known = ((model, np.pad(to, ((0, 0), (0, fresh.shape[1])))) for model, to in self.models)
        rare = RowModel(other._replace(v=v @ turn), _size_per_spread(other, sample, places))
        return Populations(v, (*known, (rare, turn.T)))

    def fit(self, values: Array, rows: slice) -> tuple[Array, Lines]:
        (common, turn), *rare = self.models
        u, lines, score, is_unusual = common.fit(values)
        u, score, unusual = u @ turn, score + RARITY, np.flatnonzero(is_unusual)
        for model, turn in rare if unusual.size else ():
            other = model.fit(values[unusual])
            better = other.score > score[unusual]
            news = other.u @ turn, other.score, *other.lines
            for field, new in zip((u, score, *lines), news, strict=True):
                field[unusual[better]] = new[better]
        return u, lines

    def estimate(self, matrix: Matrix, common: Estimate) -> Estimate:
        """Of the rows of a sample."""
        u, lines = matrix.sum(fit_sample_step, self)
        grown = common.supported + self.v.shape[1] - common.rank
        fit = common._replace(u=u.values, v=self.v, supported=grown)
        return fit.with_noise(rows=Lines(*lines.values.T))


def _size_per_spread(fit: Estimate, sample: Matrix, places: Array) -> float:
    """The prior is in units of each feature's size, which its fit shows. A row that is yet to be
    fitted shows only its robust spread, and that is far less where a few samples are strong."""
    if not fit.noise.turned:
        return 1.0
    some = slice(None, None, 1 + len(places) // MEASURED_ROWS)
    (facts,) = sample.map([Window(places[some], slice(0, len(fit.v)), describe, (0, 0, True))])
    varies = varies_of(facts)
    return max(middle(fit.noise.rows.size[some][varies] / facts[SPREAD, varies]), 1.0)


def fit_sample_step(block: Block, populations: Populations) -> tuple[PerRow, PerRow]:
    u, lines = populations.fit(block.data, block.rows)
    return PerRow(u), PerRow(np.column_stack(lines))
