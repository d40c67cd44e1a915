"""Fills, error bars and spikes, on generated series whose best possible answer is known."""

import functools
import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.sparse.linalg import spsolve

import lrcore


class Series(NamedTuple):
    truth: np.ndarray
    data: np.ndarray
    signal: np.ndarray
    loadings: np.ndarray
    memories: np.ndarray
    season: np.ndarray
    noise: np.ndarray

    @property
    def gaps(self):
        return np.isnan(self.data)

    def best(self):
        """The mean of the gaps under the true model, which is told the season and the noise."""
        rows, rank = len(self.data), len(self.memories)
        steps = sparse.eye(rows * rank) - sparse.kron(
            sparse.eye(rows, k=-1), np.diag(self.memories)
        )
        prior = steps.T @ sparse.diags(np.tile(1 / (1 - self.memories**2), rows)) @ steps
        seen = sparse.kron(sparse.eye(rows), self.loadings.T)
        weights = sparse.diags((~self.gaps / self.noise**2).ravel())
        pull = seen.T @ weights @ np.nan_to_num(self.data - self.season).ravel()
        factors = spsolve((prior + seen.T @ weights @ seen).tocsc(), pull).reshape(rows, rank)
        return factors @ self.loadings + self.season

    def error(self, fills):
        return np.abs(fills - self.truth)[self.gaps].mean()


def series(seed, rows=2000, columns=12, rank=3, noise=0.3):
    """Autoregressive factors, a season, and noise whose size changes; with three kinds of gap."""
    random, time = np.random.default_rng(seed), np.arange(rows)[:, None]
    memories = random.uniform(0.8, 0.98, rank)
    shocks = random.normal(size=(rank, rows)) * np.sqrt(1 - memories[:, None] ** 2)
    factors = np.stack(
        [lfilter([1], [1, -m], own) for m, own in zip(memories, shocks, strict=True)]
    )
    loadings = random.normal(size=(rank, columns))
    season = np.sin(2 * np.pi * time / random.uniform(15, 60) + random.uniform(0, 6, columns))
    sizes = noise * random.uniform(0.5, 1.5, columns) * np.exp(0.7 * np.sin(time / 90))
    signal = factors.T @ loadings + season
    truth = signal + sizes * random.normal(size=signal.shape)
    data = np.where(random.random(truth.shape) < 0.1, np.nan, truth)
    for start in random.integers(rows, size=rows * columns // 500):
        data[start : start + 24, random.integers(columns)] = np.nan
    for start in random.integers(rows, size=rows // 150):
        data[start : start + 4] = np.nan
    return Series(truth, data, signal, loadings, memories, season, sizes)


def filled(data, **options):
    return np.asarray(lrcore.decompose(data, **options).cleaned(data, max_gap=len(data)))


def spiked(data, share, seed=0):
    random = np.random.default_rng(seed)
    spikes = (random.random(data.shape) < share) & ~np.isnan(data)
    sizes = random.choice([-1, 1], data.shape) * random.uniform(3, 10, data.shape)
    return data + spikes * sizes * np.nanstd(data, axis=0), spikes


@pytest.mark.parametrize("share", [0, 0.05])
@pytest.mark.parametrize(("seed", "rows", "columns"), [(0, 2000, 12), (1, 3000, 5), (2, 1200, 40)])
def test_fills_are_near_the_best_possible(seed, rows, columns, share):
    made = series(seed, rows, columns)
    data, spikes = spiked(made.data, share)
    result = lrcore.decompose(data)
    cleaned, changes = result.cleaned(data, max_gap=50), result.changes(data, max_gap=50)
    best = made._replace(data=np.where(spikes, np.nan, made.data)).best()  # It is told the spikes.
    assert made.error(cleaned) < 1.1 * made.error(best)
    assert np.mean((changes == 2) != spikes) < 0.001
    assert np.array_equal(changes == 1, made.gaps)
    assert np.array_equal(cleaned[changes == 0], data[changes == 0])


@pytest.mark.parametrize("order", ["times", "shuffled"])
def test_error_bars_hold_nine_in_ten(order):
    made = series(3, 4000)
    rows = np.random.default_rng(0).permutation(4000) if order == "shuffled" else np.arange(4000)
    data, truth = made.data[rows], made.truth[rows]
    result, gaps = lrcore.decompose(data), np.isnan(data)
    bars = result.uncertainty(data)
    held = np.abs(result.cleaned(data, max_gap=4000) - truth) <= 1.645 * bars
    empty = gaps.all(axis=1)
    assert 0.85 < held[gaps].mean() < 0.95
    assert 0.8 < held[empty].mean() < 0.97
    assert np.array_equal(bars > 0, result.changes(data, max_gap=4000) > 0)


def test_error_bars_follow_the_noise():
    made = series(4, 4000)
    bars = lrcore.decompose(made.data).uncertainty(made.data)
    single = made.gaps & ~made.gaps.all(axis=1, keepdims=True)
    level = np.broadcast_to((made.noise / made.noise.mean(axis=0)), single.shape)
    assert np.median(bars[single & (level > 1.5)]) > 2 * np.median(bars[single & (level < 0.6)])


def test_reversing_time_or_rescaling_a_column_changes_nothing():
    made = series(5)
    data, units = spiked(made.data, 0.02)[0], np.append([1e4, 1e-3], np.ones(10))
    fills = filled(data)
    for other in filled(data[::-1])[::-1], filled(data * units) / units:
        assert np.abs(other - fills)[made.gaps].mean() < 0.05 * made.error(fills)


@pytest.mark.parametrize(("size", "kind"), [(1e-150, "f8"), (1e150, "f8"), (1e25, "f4")])
def test_any_size_of_number(size, kind):
    made = series(6, 600)
    data = (made.data * size).astype(kind)
    result = lrcore.decompose(data)
    assert result.cleaned(data).dtype == result.uncertainty(data).dtype == kind
    fills = result.cleaned(data, max_gap=50) / size
    assert made.error(fills) == pytest.approx(made.error(filled(made.data)), rel=0.03)


def test_shuffled_rows_keep_the_first_stage():
    random = np.random.default_rng(0)
    data = random.normal(size=(3000, 4)) @ random.normal(size=(4, 30))
    data += 0.1 * random.normal(size=data.shape)
    data[random.random(data.shape) < 0.1] = np.nan
    result, gaps = lrcore.decompose(data), np.isnan(data)
    assert any("unordered" in note for note in result.notes)
    assert np.allclose(result.cleaned(data)[gaps], result.low_rank()[gaps], rtol=1e-12)


def test_ordered_overrides_the_data():
    made = series(7, 1000)
    assert any("as times" in note for note in lrcore.decompose(made.data).notes)
    assert made.error(filled(made.data, ordered=False)) > 1.2 * made.error(filled(made.data))
    shuffled = np.random.default_rng(0).permutation(made.data)
    assert any("as times" in note for note in lrcore.decompose(shuffled, ordered=True).notes)
    with pytest.raises(lrcore.InputError, match="`ordered` is 'yes'"):
        lrcore.decompose(made.data, ordered="yes")


@pytest.mark.parametrize("turned", [False, True])
def test_directions_below_the_noise_edge_still_predict(turned):
    random = np.random.default_rng(1)
    mixing = np.linalg.qr(random.normal(size=(30, 30)))[0] * 0.8 ** np.arange(30)
    truth = random.normal(size=(1500, 30)) @ mixing.T
    truth = truth.T.copy() if turned else truth
    gaps = random.random(truth.shape) < 0.1
    data = np.where(gaps, np.nan, truth)
    result = lrcore.decompose(data, rank=8)
    misses = [np.abs(fit - truth)[gaps].mean() for fit in (result.cleaned(data), result.low_rank())]
    assert misses[0] < 0.5 * misses[1]


def test_exact_data_stays_exact():
    made = series(8, 1000, 30, noise=0)
    data, spikes = spiked(made.data, 0.03)
    result, empty = lrcore.decompose(data), made.gaps.all(axis=1)
    misses = np.abs(result.cleaned(data, max_gap=50) - made.truth)
    assert misses[~empty].max() < 1e-8
    assert np.array_equal(result.changes(data) == 2, spikes)
    lines = pd.DataFrame(made.data).interpolate(limit_direction="both").to_numpy()
    assert misses[empty].mean() < np.abs(lines - made.truth)[empty].mean()


def test_max_gap_says_which_empty_rows_are_filled():
    data = series(9, 500).truth
    data[:2] = data[100:103] = data[200:204] = data[-1] = data[:, 5] = np.nan
    result = lrcore.decompose(data)
    for max_gap, left in (0, 10), (1, 9), (2, 7), (3, 4), (4, 0):
        cleaned = result.cleaned(data, max_gap=max_gap)
        assert np.isnan(cleaned).all(axis=1).sum() == left
        assert np.isnan(cleaned[:, 5]).all()
        changed = np.isnan(data) & ~np.isnan(cleaned)
        assert np.array_equal(result.changes(data, max_gap=max_gap) == 1, changed)
    with pytest.raises(lrcore.InputError, match="`max_gap` is -1"):
        result.cleaned(data, max_gap=-1)


@pytest.mark.parametrize("columns", [12, 700])
def test_an_excursion_of_one_column_is_kept_and_a_spike_is_not(columns):
    made = series(10, 600, columns, noise=0.05)
    bump = np.zeros_like(made.truth)
    bump[:, 3] = 6 * np.exp(-(((np.arange(600) - 300) / 12) ** 2))
    data, during = made.data + bump, slice(270, 330)
    data[100, 3] = made.truth[100, 3] + 6
    result = lrcore.decompose(data)
    assert result.sparse(data)[during, 3].any()
    assert not (result.changes(data)[during, 3] == 2).any()
    assert tuple(result.anomalies(data).iloc[0][["row", "column"]]) == (100, 3)
    seen = made.gaps & ~made.gaps.all(axis=1, keepdims=True)
    misses = np.abs(result.cleaned(data) - made.truth - bump)
    assert misses[during][seen[during]].mean() < 0.15


def test_a_long_run_of_a_gap_marker_is_replaced():
    made = series(11, 1000, noise=0.05)
    data = made.truth.copy()
    data[400:430, 2] = -200
    assert np.abs(filled(data) - made.truth).max() < 1


@pytest.mark.parametrize("kept", ["days", "at random"])
def test_uneven_time_stamps_are_respected(kept):
    made, random = series(12, 4800, 4, noise=0.02), np.random.default_rng(0)
    rows = np.arange(4800) % 24 < 9 if kept == "days" else random.random(4800) < 0.4
    stamps = pd.date_range("2024-01-01", periods=4800, freq="h", tz="Europe/Paris")
    frame = pd.DataFrame(gaussian_filter1d(made.truth, 2, axis=0), stamps)[rows]
    gaps = np.broadcast_to(random.random((len(frame), 1)) < 0.1, frame.shape)
    data = frame.mask(gaps)
    timed, even, lines = (
        np.abs(np.asarray(fills) - frame.to_numpy())[gaps].mean()
        for fills in (
            filled(data),
            filled(data.to_numpy()),
            data.interpolate("time", limit_direction="both"),
        )
    )
    assert timed < 0.9 * even
    assert timed < lines


@functools.cache
def under_cloud(side):
    """On the cloudy days: the misses, those of the fit alone, and the error bars."""
    made = series(13, 200, side * side, rank=8, noise=0.1)
    data = made.truth.copy()
    data[np.random.default_rng(0).random(data.shape) < 0.3] = np.nan
    cloudy = np.arange(10, 200, 20)
    data[cloudy, 3:] = np.nan
    grid = xr.DataArray(data.reshape(200, side, side), dims=("time", "y", "x"))
    result = lrcore.decompose(grid)
    misses = np.abs(result.cleaned(grid).to_numpy().reshape(data.shape) - made.truth)[cloudy, 3:]
    alone = np.abs(result.low_rank().reshape(data.shape) - made.truth)[cloudy, 3:]
    bars = result.uncertainty(grid).to_numpy().reshape(data.shape)[cloudy, 3:]
    return misses, alone, bars


@pytest.mark.parametrize("side", [12, 30])
def test_a_day_under_cloud_is_filled_from_the_days_around(side):
    misses, alone, bars = under_cloud(side)
    assert misses.mean() < 0.5 * alone.mean()
    assert np.mean(misses < 1.645 * bars) > 0.8


FEW_ROWS = pytest.mark.xfail(strict=True, reason="with few rows a column, they are too wide")


@pytest.mark.parametrize("side", [pytest.param(12, marks=FEW_ROWS), 30])
def test_error_bars_under_cloud_are_not_too_wide(side):
    misses, _, bars = under_cloud(side)
    assert np.mean(misses < 1.645 * bars) < 0.99


MIRRORED = pytest.mark.xfail(strict=True, reason="mirroring the ends puts a season out of phase")


@pytest.mark.parametrize("ends", [pytest.param(0, marks=MIRRORED), 30])
def test_projection_uses_what_the_fit_learned(ends):
    made = series(14, 2300)
    result = lrcore.decompose(made.data[:2000])
    new, truth, best = made.data[2000:], made.truth[2000:], made.best()[2000:]
    gaps = np.isnan(new)
    gaps[:ends] = gaps[len(new) - ends :] = False
    for projected in result.project(new), result.project(new[:50]).project(new):
        misses = np.abs(projected.cleaned(new, max_gap=50) - truth)
        assert misses[gaps].mean() < 1.15 * np.abs(best - truth)[gaps].mean()
        assert 0.8 < np.mean((misses < 1.645 * projected.uncertainty(new))[gaps]) < 0.97


def test_rows_out_of_order_are_projected_each_by_itself():
    made = series(15, 2300)
    result = lrcore.decompose(made.data[:2000])
    truth = np.random.default_rng(0).permutation(made.truth[2000:])
    new = truth.copy()
    new[::2, 4] = np.nan
    projected = result.project(new)
    assert np.mean(projected.changes(new) == 2) < 0.005
    misses = np.abs(projected.cleaned(new) - truth)[::2, 4]
    assert misses.mean() < 1.1 * np.abs(projected.low_rank() - truth)[::2, 4].mean()
    assert np.allclose(result.project(new[1:2]).cleaned(new[1:2]), new[1:2])


def test_answers_come_in_the_container_that_came_in():
    frame = pd.DataFrame(series(16, 400).data, columns=list("abcdefghijkl")).astype({"a": "f4"})
    result = pickle.loads(pickle.dumps(lrcore.decompose(frame)))
    bars, changes = result.uncertainty(frame), result.changes(frame)
    assert bars.columns.equals(frame.columns)
    assert changes.index.equals(frame.index)
    assert set(changes.dtypes) == {np.dtype("u1")}


def test_a_result_without_the_second_stage_answers_by_the_first():
    made = series(17, 600)
    result = replace(lrcore.decompose(made.data), _normal=None)
    gaps = made.gaps & ~made.gaps.all(axis=1, keepdims=True)
    cleaned = result.cleaned(made.data)
    assert np.allclose(cleaned[gaps], result.low_rank()[gaps], rtol=1e-12)
    held = np.abs(cleaned - made.truth) < 1.645 * result.uncertainty(made.data)
    assert 0.8 < held[gaps].mean() < 0.97
    with pytest.raises(lrcore.InputError, match="Decompose the dense data again"):
        result.cleaned(made.data, max_gap=3)


def test_a_sparse_matrix_says_what_changed_and_has_no_error_bars():
    data, spikes = spiked(series(18, 300, 30, noise=0.05).truth, 0.01)
    matrix = sparse.csr_array(data)
    result = lrcore.decompose(matrix, unstored="missing")
    assert np.array_equal(
        result.changes(matrix).toarray() == 2, result.sparse(matrix).toarray() != 0
    )
    assert (result.changes(matrix).toarray()[spikes] == 2).all()
    with pytest.raises(lrcore.InputError, match="needs dense data"):
        result.uncertainty(matrix)


@pytest.mark.parametrize("seed", range(30))
def test_any_small_table_gets_finite_answers(seed):
    random = np.random.default_rng(seed)
    rows, columns = (int(np.exp(random.uniform(0.7, high))) for high in (5.5, 4))
    data = np.cumsum(random.normal(size=(rows, 2)), axis=0) @ random.normal(size=(2, columns))
    data += random.choice([0, 0.01, 1]) * random.normal(size=data.shape)
    data[:, 0] = [data[:, 0], 7.0, data[:, -1], data[:, 0] > 0, np.arange(rows)][seed % 5]
    data[1:][random.random((rows - 1, columns)) < random.choice([0, 0.2, 0.7])] = np.nan
    result = lrcore.decompose(data, ordered=[None, True][seed % 2])
    cleaned, bars = result.cleaned(data, max_gap=rows), result.uncertainty(data)
    assert np.isfinite(bars).all()
    assert np.abs(cleaned).max() < 5 * np.nanmax(np.abs(data))
