import numba
import numpy as np
import pytest

from lrcore.engine import lanes, packed
from lrcore.engine.linalg import pack, unpack


@numba.njit
def doubled_and_summed(table, row):
    total = lanes.each(0)
    for at in range(0, table.shape[1], lanes.WIDTH):
        total += lanes.load(table, row, at)
        lanes.store(table, row, at, 2 * lanes.load(table, row, at) + 1)
    return lanes.total(total)


def test_nothing_past_the_end_of_a_row_is_read_or_written():
    for width in range(1, 3 * lanes.WIDTH):
        table = np.arange(3 * width, dtype="f4").reshape(3, width)
        wanted = table.copy()
        assert doubled_and_summed(table, 1) == wanted[1].sum()
        wanted[1] = 2 * wanted[1] + 1
        np.testing.assert_array_equal(table, wanted)


def test_an_array_of_another_type_is_refused():
    with pytest.raises(numba.TypingError):
        doubled_and_summed(np.ones((2, 8)), 0)


def systems(random, rank, count, dtype):
    parts = random.normal(size=(2, count, rank, 2 * rank + 3))
    roots = parts[0] + 1j * parts[1] if dtype == "c8" else parts[0]
    return roots @ roots.conj().transpose(0, 2, 1), roots[:, :, 0] + 1


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("invert", [False, True])
def test_systems_of_any_size_and_number_are_solved(dtype, invert):
    random = np.random.default_rng(0)
    for rank in (*range(1, 12), 32, 61):
        matrices, sides = systems(random, rank, random.integers(1, 30), dtype)
        grams, found = (one.T.astype(dtype, "C") for one in (pack(matrices), sides))
        packed.solve(grams, found, invert)
        wanted = np.linalg.solve(matrices, sides[..., None])[..., 0]
        np.testing.assert_allclose(found.T, wanted, atol=1e-5)
        wanted = np.linalg.inv(matrices) if invert else matrices
        np.testing.assert_allclose(unpack(grams.T, rank), wanted, atol=1e-5 * abs(wanted).max())


def test_a_broken_system_spoils_no_other():
    matrices, sides = systems(np.random.default_rng(0), 6, 40, "f4")
    grams, found = (one.T.astype("f4", "C") for one in (pack(matrices), sides))
    grams[:, 2] = np.nan
    packed.solve(grams, found, invert=True)
    assert np.flatnonzero(np.isnan(grams).any(axis=0)).tolist() == [2]
