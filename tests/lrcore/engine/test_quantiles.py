import numpy as np

from lrcore.engine.quantiles import row_quantiles


def test_quantiles_are_numpys():
    random = np.random.default_rng(0)
    for width in range(1, 40):
        values, share = random.integers(1, 9, (20, width)).astype(float), random.random()
        wanted = np.sort(values)[:, int(share * width)]
        np.testing.assert_array_equal(row_quantiles(values, share, 0, 256), wanted)
