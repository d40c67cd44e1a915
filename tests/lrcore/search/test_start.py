import numpy as np
import pytest

from lrcore.search.start import COUNT, describe, varies_of


@pytest.mark.parametrize("seed", range(20))
def test_constant_lines_are_told_alike_with_and_without_the_full_facts(seed):
    random = np.random.default_rng(seed)
    height, width = 300, random.integers(1, 257)
    values = np.repeat(random.normal(size=(height, 1)), width, axis=1)
    unlike = random.random(values.shape) < random.random((height, 1)) ** 4
    unlike[::3] = np.sort(unlike[::3], axis=1)  # In one run, they make few changes.
    values[unlike] = random.integers(3, size=unlike.sum())
    values[random.random(values.shape) < random.random((height, 1)) ** 3] = np.nan
    brief, full = (describe(values, 0, 0.0, fully) for fully in (False, True))
    assert np.array_equal(varies_of(brief), varies_of(full))
    assert np.array_equal(brief[COUNT], full[COUNT])
    assert width < 3 or 0 < varies_of(full).mean() < 1
