import threading

import numpy as np
import pytest

from lrcore.engine import factors
from lrcore.engine.memory_backend import as_step, in_threads

MUCH = 10**12


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr("lrcore.engine.memory_backend.available_threads", lambda: 3)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_products_that_are_shared_out_are_numpys(dtype, monkeypatch):
    monkeypatch.setattr(factors, "LEAST_SHARE", 10)
    random = np.random.default_rng(0)

    def draw(*shape):
        values = random.normal(size=shape) + (1j * random.normal(size=shape) if "c" in dtype else 0)
        return np.asarray(values, order=random.choice(["C", "F"]))

    for height, rank, count in random.integers([1, 0, 0], [40, 7, 7], (60, 3)):
        tall, other, small = draw(height, rank), draw(height, count), draw(rank, count)
        scales = random.random(height)
        for found, wanted in (
            (factors.times(tall, small), tall @ small),
            (factors.energies_of(tall, small), np.sum(abs(tall @ small) ** 2, axis=1)),
            (factors.inner(tall, other), tall.conj().T @ other),
            (factors.gram_of(tall, scales), tall.conj().T * scales**2 @ tall),
        ):
            np.testing.assert_allclose(found, wanted, atol=1e-12, strict=True)


def threads_used(_=None):
    return set(factors.in_shares(lambda own: threading.get_ident(), 100, MUCH))


def test_a_step_keeps_to_its_own_thread():
    assert threading.get_ident() not in threads_used()
    with as_step():
        assert threads_used() == {threading.get_ident()}
    assert all(in_threads(lambda _: threads_used() == {threading.get_ident()}, range(50), 2))


def test_what_numpy_was_told_to_ignore_is_ignored_in_every_thread():
    with np.errstate(over="ignore"):
        parts = factors.in_shares(lambda own: np.full(100, 1e300)[own] ** 2, 100, MUCH)
    assert np.isinf(np.concatenate(parts)).sum() == 100
