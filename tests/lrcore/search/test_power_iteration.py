import numpy as np
import pytest

import lrcore


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("height", [0, 2])
def test_a_component_too_faint_for_the_sample_is_found(seed, height, monkeypatch):
    """`height` is its singular value over the noise's largest. With none, two sweeps do."""
    monkeypatch.setattr("lrcore.search.power_iteration.LEAST_ENTRIES", 0)
    random = np.random.default_rng(seed)
    (m, n), rank = random.integers(1600, 2600, 2), random.integers(4, 9)
    strengths = np.append(np.linspace(3, 1, rank), height * (m**-0.5 + n**-0.5))
    data = random.normal(size=(m, rank + 1)) * strengths @ random.normal(size=(rank + 1, n))
    data += random.normal(size=(m, n)) + 40 * (random.random((m, n)) < 0.02)
    result = lrcore.decompose(data)
    assert result.rank == rank + bool(height) and not result.warnings
    assert height or result.iterations == 2
