"""Speed is measured in the benchmarks. These count the work that it rests on."""

from unittest import mock

import numpy as np
import pytest

import lrcore
from benchmarks.problems import exact
from lrcore.model.tiles import Scale

SHAPES = [(3000, 3000), (30_000, 300), (300, 30_000)]


def weighings(data):
    """How often the model weighs each entry, on average."""
    weigh, counts = Scale.weigh, []

    def counted(self, tile, *rest):
        counts.append(tile.values.size)
        return weigh(self, tile, *rest)

    with mock.patch.object(Scale, "weigh", counted):
        lrcore.decompose(data)
    return sum(counts) / data.size


@pytest.mark.parametrize("shape", SHAPES)
def test_exact_data_is_never_swept(shape):
    assert weighings(exact(shape, 8, 0.05).data) == 0


@pytest.mark.parametrize("shape", SHAPES)
def test_large_noisy_data_is_swept_twice(shape):
    assert 2 <= weighings(exact(shape, 15, 0.02, noise=0.1).data) < 3


def test_the_search_does_not_wait_for_a_columns_noise_to_vanish(public):
    assert lrcore.decompose(public("faults/smd-1-6.npz")["M"].astype(np.float64)).iterations < 48
