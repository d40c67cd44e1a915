"""Rows and columns of which nothing was observed, such as a new user and a new item."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.judging.tally import Tally
from lrcore.judging.threshold import OBSERVED
from lrcore.model.estimate import Estimate

GAPPY = 0.1  # The share of the other columns that is missing.


def with_typical_lines(
    estimate: Estimate, checked: Tally, kept: tuple[int, ...], turned: bool, is_table: bool
) -> Estimate:
    """Each is expected to be like the average of the rest. Among whole columns or on a grid, an
    empty column is rather a place where there is nothing, such as land, and it stays 0."""
    samples, features = (own[:, OBSERVED] for own in checked[2:][:: -1 if turned else 1])
    u, v = (estimate.u, estimate.v)[:: -1 if turned else 1]
    cells = np.count_nonzero(samples) * np.count_nonzero(features)
    wanted = (features == 0) & is_table & (samples.sum() < (1 - GAPPY) * cells)
    wanted[list(kept)] = False
    u, v = (_averaged(u, samples, samples == 0), _averaged(v, features, wanted))[
        :: -1 if turned else 1
    ]
    return estimate._replace(u=u, v=v)


def _averaged(factor: Array, observed: Array, wanted: Array) -> Array:
    if not wanted.any():
        return factor
    return np.where(wanted[:, None], factor[observed > 0].mean(axis=0), factor)
