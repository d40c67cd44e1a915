"""Data goes in as people hold it, and the answers come back in that form."""

import pickle
import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from sklearn.decomposition import PCA

import lrcore
from benchmarks.problems import exact, relative_error
from lrcore import InputError
from lrcore.vision.scenes import moving_scene

NOISY = exact((120, 48), 2, 0.03, noise=0.01, missing=0.1)
DAYS = pd.date_range("2024-01-01", periods=120, name="day")


def table(values=NOISY.data):
    return pd.DataFrame(values, DAYS, pd.Index([f"s{k}" for k in range(48)], name="sensor"))


def grid(values=NOISY.data):
    coords = {"time": DAYS.values, "lat": np.linspace(60, 35, 6), "lon": np.arange(8.0), "z": 2.0}
    return xr.DataArray(
        values.reshape(120, 6, 8), coords, ("time", "lat", "lon"), "t", {"units": "K"}
    )


def masked():
    return np.ma.array(np.nan_to_num(NOISY.data, nan=1e6), mask=np.isnan(NOISY.data))


CONTAINERS = {
    "array": lambda: NOISY.data,
    "masked": masked,
    "dask": lambda: dask.array.from_array(NOISY.data, (50, 20)),
    "masked dask": lambda: dask.array.from_array(masked(), (50, 20), asarray=False),
    "frame": table,
    "nullable frame": lambda: table().astype("Float64"),
    "grid": grid,
    "lazy grid": lambda: grid().chunk(time=50),
}


@pytest.mark.parametrize("make", CONTAINERS.values(), ids=CONTAINERS)
def test_cleaned_comes_back_in_the_same_container(make):
    data = make()
    result = lrcore.decompose(data)
    cleaned = result.cleaned(data)
    assert type(cleaned) is type(data) and not result.warnings
    assert result.missing_share == pytest.approx(np.isnan(NOISY.data).mean())
    values = np.asarray(cleaned, float).reshape(120, 48)
    kept = ~np.isnan(NOISY.data) & (result.sparse(data).reshape(120, 48) == 0)
    np.testing.assert_array_equal(values[kept], NOISY.data[kept])
    assert np.abs(values - NOISY.truth).max() < 0.08
    if isinstance(data, xr.DataArray):
        xr.testing.assert_identical(cleaned.copy(data=data.data), data)
        assert cleaned.chunks == data.chunks
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(cleaned.iloc[:, :0], data.iloc[:, :0])
        pd.testing.assert_series_equal(cleaned.dtypes, data.dtypes)


def test_what_was_never_seen_stays_missing_and_amounts_stay_positive():
    random = np.random.default_rng(0)
    truth = random.normal(size=(200, 2)) @ random.normal(size=(2, 20))
    data = truth + 0.01 * random.normal(size=truth.shape)
    data[:, 3] = np.where(truth[:, 3] < 0.05, np.nan, data[:, 3])
    data[:, 7] = data[11] = np.nan
    data[:20, 4] = np.nan
    cleaned = lrcore.decompose(data).cleaned(data)
    assert np.isnan(cleaned[:, 7]).all() and np.isnan(cleaned[11]).all()
    assert np.isnan(cleaned).sum() == 219
    assert np.nanmin(cleaned[:, 3]) == 0 > np.nanmin(cleaned[:20, 4])


def test_anomalies_are_named_and_scored_in_their_own_noise():
    random = np.random.default_rng(1)
    noise = np.where(np.arange(48) < 24, 0.03, 0.1)
    data = table(NOISY.truth + noise * random.normal(size=(120, 48)))
    data.loc["2024-02-03", "s40"] += 2
    data.loc["2024-03-01", "s3"] -= 1.2
    found = lrcore.decompose(data).anomalies(data)
    assert list(found) == ["day", "sensor", "value", "expected", "score"]
    assert found.day.dt.strftime("%m-%d").tolist() == ["03-01", "02-03"]
    assert found.sensor.tolist() == ["s3", "s40"]
    assert found.value[0] == data.loc["2024-03-01", "s3"]
    np.testing.assert_allclose(found.score, [40, 20], rtol=0.3)


@pytest.mark.parametrize("seed", range(6))
def test_any_sample_axes_give_the_same_answer(seed):
    random = np.random.default_rng(seed)
    plain = lrcore.decompose(NOISY.data)
    names = np.array(["a", "b", "c", "d"])
    places = np.sort(random.permutation(4)[:2])
    order = np.argsort([*places, *np.setdiff1d(range(4), places)])
    data = xr.DataArray(NOISY.data.reshape(10, 12, 6, 8), dims=names).transpose(*names[order])
    result = lrcore.decompose(data, sample_axis=("b", "a") if seed % 2 else tuple(places))
    assert result.shape == data.shape and result.u.shape == (120, 2)
    for found, wanted in (
        (result.low_rank(), plain.low_rank()),
        (result.sparse(data), plain.sparse(NOISY.data)),
        (result.project(data).low_rank(), plain.project(NOISY.data).low_rank()),
    ):
        np.testing.assert_allclose(found, wanted.reshape(10, 12, 6, 8).transpose(order), atol=1e-9)
    first = result.anomalies(data).iloc[0]
    assert data.isel({name: int(first[name]) for name in names}) == first.value


def test_a_wrong_default_axis_is_warned_of_with_the_remedy():
    random = np.random.default_rng(0)
    cube = random.random((40, 36, 3)) @ random.random((3, 30)) + 0.01 * random.normal(
        size=(40, 36, 30)
    )
    video = np.moveaxis(moving_scene(40, 48, 64)[0], 0, 2)
    for data, words, remedy in (
        (grid().transpose("lat", "lon", "time"), "`sample_axis` to time", "time"),
        (xr.DataArray(cube, dims=("y", "x", "band")), "`sample_axis` to y,x", ("y", "x")),
        (cube, "to 0,1 if", (0, 1)),
        (video, "`sample_axis` to 2", 2),
    ):
        assert words in " ".join(lrcore.decompose(data, max_iter=5).warnings)
        assert not lrcore.decompose(data, sample_axis=remedy).warnings
    result = lrcore.decompose(video, sample_axis=2)
    assert result.foreground(video).shape == video.shape


@pytest.mark.parametrize("seed", range(8))
def test_a_right_default_axis_is_not(seed):
    random = np.random.default_rng(seed)
    count, height, width = random.integers(8, 70, 3)
    maps = random.normal(size=(random.integers(1, 6), height, width)).cumsum(1).cumsum(2)
    data = np.tensordot(random.normal(size=(count, len(maps))), maps, 1)
    data += seed % 2 * random.normal(size=data.shape) + 300 * (random.random(data.shape) < 0.03)
    assert "sample_axis" not in " ".join(lrcore.decompose(data, max_iter=3).warnings)


def test_data_that_does_not_line_up_is_refused():
    curved = grid().assign_coords(height=(("lat", "lon"), np.arange(48.0).reshape(6, 8)))
    curved = curved.drop_vars(["lat", "lon"])
    square = grid(NOISY.data).isel(lon=slice(6))
    for data, other in (
        (table(), table().iloc[:, ::-1]),
        (grid(), grid().isel(lat=slice(None, None, -1))),
        (curved, curved.isel(lat=slice(None, None, -1))),
        (square, square.transpose("time", "lon", "lat")),
    ):
        result = pickle.loads(pickle.dumps(lrcore.decompose(data)))
        for call in (
            result.sparse,
            result.cleaned,
            result.anomalies,
            result.project,
            result.scores,
        ):
            with pytest.raises(InputError, match="same order"):
                call(other)
    result = lrcore.decompose(table())
    for call, other in ((result.sparse, table()[::-1]), (result.scores, table().iloc[0][::-1])):
        with pytest.raises(InputError, match="same order"):
            call(other)
    with pytest.raises(InputError, match="mask differs"):
        lrcore.decompose(table().fillna(0), mask=table().notna().iloc[:, ::-1])
    np.testing.assert_array_equal(
        result.sparse(table().reset_index(drop=True)), result.sparse(table())
    )


def test_pca_is_that_of_the_low_rank_part():
    data = grid(NOISY.data + np.arange(48)).where(lambda one: (one.lat > 36) | (one.lon > 0))
    result = lrcore.decompose(data)
    found, low_rank = result.pca(), result.low_rank().reshape(120, 48)
    wanted = PCA(2).fit(low_rank)
    np.testing.assert_allclose(found.components[:2], wanted.components_, atol=1e-8)
    np.testing.assert_allclose(found.explained_variance_ratio[:2], wanted.explained_variance_ratio_)
    np.testing.assert_allclose(found.mean + found.scores @ found.components, low_rank, atol=1e-8)
    maps = found.to_xarray()
    assert maps.components.dims == ("component", "lat", "lon") and maps["mean"].units == "K"
    assert maps.components.isnull().sum(("lat", "lon")).values.tolist() == [1] * len(
        found.components
    )
    assert relative_error(result.scores(data), result.u * result.s) < 1e-3
    np.testing.assert_allclose(
        result.scores(data.isel(time=5))[0], result.scores(data)[5], atol=0.02
    )


def test_pure_noise_has_no_components_to_project_on():
    data = np.random.default_rng(0).standard_normal((50, 40))
    result = lrcore.decompose(data)
    data[3, :5] = 100
    assert result.rank == 0 and result.scores(data).shape == (50, 0)
    assert not result.project(data).low_rank().any()


def test_the_estimator_centres_and_gives_pandas():
    data = table(NOISY.data + 10 * np.arange(48))
    model = lrcore.RobustPCA(2, center=True).set_output(transform="pandas").fit(data)
    wanted = PCA(2).fit(NOISY.truth + 10 * np.arange(48))
    np.testing.assert_allclose(model.components_, wanted.components_, atol=2e-3)
    np.testing.assert_allclose(model.mean_, wanted.mean_, atol=0.01)
    np.testing.assert_allclose(
        model.explained_variance_ratio_, wanted.explained_variance_ratio_, atol=1e-3
    )
    scores = model.transform(data)
    assert scores.index.equals(DAYS) and list(scores) == ["robustpca0", "robustpca1"]
    assert np.abs(model.inverse_transform(scores) - NOISY.truth - 10 * np.arange(48)).max() < 0.05


@pytest.mark.parametrize("ragged", [False, True])
def test_a_dataset_is_decomposed_together(ragged):
    def dataset(values):
        first = values.isel(lat=slice(1, None) if ragged else slice(3))
        second = values.isel(lat=0, drop=True).T if ragged else first.copy(data=values[:, 3:].data)
        return xr.Dataset({"a": first, "b": second, "land": first.isel(time=0, drop=True)})

    data, truth = dataset(grid()), grid(NOISY.truth)
    result = lrcore.decompose(data)
    cleaned = result.cleaned(data)
    assert result.vt.shape == (2, 48)
    xr.testing.assert_allclose(cleaned[["a", "b"]], dataset(truth)[["a", "b"]], atol=0.08)
    xr.testing.assert_identical(cleaned.land, data.land)
    first = result.anomalies(data).query("variable == 'a'").iloc[0]
    assert data.a.sel(time=first.time, lat=first.lat, lon=first.lon) == first.value


def counts(shape=(300, 200), level=0.3):
    random = np.random.default_rng(0)
    rates = random.gamma(1, size=(shape[0], 2)) @ random.gamma(1, size=(2, shape[1]))
    values = random.poisson(level * rates / 2).astype(float)
    values[5, 7] = 90
    return sparse.csr_array(values)


@pytest.mark.slow
def test_unstored_zeros_give_the_dense_answer():
    data = counts()
    assert "`unstored`" in " ".join(lrcore.decompose(data).warnings)
    assert "`unstored`" in " ".join(lrcore.decompose((data > 0).astype(float)).warnings)
    assert "`unstored`" not in " ".join(lrcore.decompose(data, unstored="missing").warnings)
    result, dense = lrcore.decompose(data, unstored="zero"), lrcore.decompose(data.toarray())
    np.testing.assert_allclose(result.low_rank(), dense.low_rank(), atol=1e-4)
    cleaned = result.cleaned(data)
    assert isinstance(cleaned, sparse.csr_array)
    np.testing.assert_allclose(cleaned.toarray(), dense.cleaned(data.toarray()), atol=1e-4)
    assert result.anomalies(data).iloc[0][["row", "column", "value"]].tolist() == [5, 7, 90]


@pytest.mark.slow
def test_unstored_zeros_are_never_dense_all_at_once():
    data = sparse.random_array((12_000, 6_000), density=0.002, rng=0, format="csr")
    tracemalloc.start()
    lrcore.decompose(data, rank=1, unstored="zero", max_iter=2).anomalies(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 8 * 12_000 * 6_000


def test_doubtful_readings_and_faults_are_named():
    assert "single column" in lrcore.decompose(table().iloc[:, :1]).warnings[0]
    inverted = lrcore.decompose(np.nan_to_num(NOISY.data), mask=np.isnan(NOISY.data))
    assert "invert it" in " ".join(inverted.warnings)
    data = table(exact((120, 48), 2, 0).data)
    data.loc["2024-01-05"] = np.random.default_rng(0).normal(size=48) * 50
    result = lrcore.decompose(data)
    assert "row 2024-01-05:" in " ".join(result.warnings + result.notes)
    data = grid().copy()
    data[3, 1, 2] = np.inf
    with pytest.raises(InputError, match=r"at \(time=2024-01-04, lat=55, lon=2\)"):
        lrcore.decompose(data)
