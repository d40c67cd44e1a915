"""Long factors and labels are read in pieces. Here the pieces are made small."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from lrcore.containers.alignment import check_same
from lrcore.containers.layout import Coordinate, Layout
from lrcore.errors import InputError
from lrcore.uses.pca import pca_of
from service.page.components import Components
from service.page.views import Views
from tests.workers.jobs.running import run_here
from workers.storage.coordinates import add_coordinate
from workers.storage.inputs import layout_of, open_input
from workers.storage.long_arrays import LongArray, stored_values
from workers.storage.stored import Stored
from workers.storage.stored_result import StoredResult
from workers.storage.unfolding import Grid, boxes
from workers.storage.windows import windows


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("workers.storage.long_arrays.PIECE_ENTRIES", 16)
    monkeypatch.setattr("lrcore.containers.alignment.COMPARED", 16)


def stamps(count):
    return np.datetime_as_string(np.datetime64("2020-01-01T00:00:00") + np.arange(count))


@pytest.mark.parametrize("shape", [(200,), (90, 3), (3, 90), (2, 50, 4)])
def test_a_long_array_is_indexed_as_numpy_is(small_pieces, tmp_path, shape):
    random = np.random.default_rng(len(shape))
    values = random.normal(size=shape)
    zarr.create_group(tmp_path).create_array("a", data=values, chunks=(7,) * len(shape))
    long = pickle.loads(pickle.dumps(stored_values(Stored(str(tmp_path), "", None), "a")))
    assert isinstance(long, LongArray)
    picks = random.integers(-50, 50, (4, 6))
    for along in (3, -1, slice(5, 44), slice(9, 9), slice(None, None, -7), picks, picks[0, :0]):
        for other in (slice(None), 1):
            index = tuple(along if side == max(shape) else other for side in shape)
            np.testing.assert_array_equal(long[index], values[index], strict=True)
    with pytest.raises(IndexError):
        long[tuple(side if side == max(shape) else 0 for side in shape)]


@pytest.mark.parametrize(
    "labels",
    [
        stamps(70),
        stamps(70).astype("S"),
        np.array([f"é{k:02}" for k in range(70)]),
        np.array(["x" * (k % 3) for k in range(70)], "S"),
        np.array(["ab", "c", "def", "gh"] * 16, object),  # As long in all as if they were equal.
        np.array(["a\0"] * 70, object),
    ],
)
def test_long_text_is_copied_as_zarr_reads_it(small_pieces, tmp_path, labels):
    group, home = zarr.create_group(tmp_path), Stored(str(tmp_path), "", None)
    wanted = [one.decode() if isinstance(one, bytes) else one for one in labels.tolist()]
    add_coordinate(group, "first", Coordinate(("row",), labels, {}))
    add_coordinate(group, "copy", Coordinate(("row",), stored_values(home, "first"), {}))
    assert group["first"][:].tolist() == group["copy"][:].tolist() == wanted
    assert stored_values(home, "copy")[::-1].tolist() == wanted[::-1]
    (tmp_path / "copy/c/1").write_bytes(b"broken")
    with pytest.raises(InputError, match="copy/c/1"):
        stored_values(home, "copy")[20]


def test_a_coordinate_of_any_length_is_kept_and_not_read(tmp_path):
    count, group = 3 << 24, zarr.create_group(tmp_path)
    group.create_array("a", shape=(count, 2), dtype="f4", dimension_names=("time", "x"))
    time = group.create_array(
        "time",
        shape=(count,),
        chunks=(1 << 16,),
        dtype="i8",
        dimension_names=("time",),
        attributes={"units": "seconds since 2020-01-01"},
    )
    time[count - 5] = 90
    layout = layout_of(open_input(str(tmp_path)))
    assert layout.name_row(count - 5) == "2020-01-01 00:01:30"
    assert len(sent := pickle.dumps(layout)) < 5000
    assert pickle.loads(sent).name_row(count - 5) == "2020-01-01 00:01:30"


def test_labels_are_compared_to_their_end(small_pieces):
    def labelled(values):
        return Layout((99, 2), names=("t", "x"), coordinates={"t": Coordinate(("t",), values, {})})

    counting = np.arange(99)
    check_same(labelled(stamps(99)), labelled(stamps(99)))
    check_same(labelled(counting), labelled(counting + 1))
    check_same(labelled(counting), labelled(counting // 2))
    swapped = np.r_[:97, 98, 97]
    for ours in (stamps(99), counting):
        with pytest.raises(InputError, match="`t` labels"):
            check_same(labelled(ours), labelled(ours[swapped]))


def test_windows_are_bounded_boxes_that_cover_the_array():
    random = np.random.default_rng(0)
    for _ in range(300):
        shape = tuple(random.integers(1, 14, random.integers(2, 5)).tolist())
        axes = sorted(random.permutation(len(shape))[: random.integers(1, len(shape))].tolist())
        grid = Grid(shape, tuple(axes), chunks=tuple(random.integers(1, 14, len(shape)).tolist()))
        seen, most = np.zeros(grid.unfolded, int), int(random.integers(8, 400))
        for rows, columns in windows(grid, most // 4, most, int(random.integers(4))):
            seen[rows, columns] += 1
            assert seen[rows, columns].size <= most
            for run, side in ((rows, grid.samples), (columns, grid.features)):
                assert len(list(boxes(run.start, run.stop, side))) == 1
        assert (seen == 1).all()


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("offset", [False, True])
def test_components_are_those_of_memory(monkeypatch, scale, offset):
    monkeypatch.setattr("service.page.components.PIECE_ENTRIES", 30)
    random = np.random.default_rng(1)
    u = random.normal(size=(95, 4)) * [9, 4, 2, 0 if offset else 1] + [0, 1, 0, 500]
    u = u @ np.linalg.qr(random.normal(size=(4, 4)))[0] * scale
    vt = np.linalg.qr(random.normal(size=(40, 4)))[0].T
    found, wanted = Components.of(u, vt), pca_of(u, vt, Layout((95, 40)), None)
    np.testing.assert_allclose(found.shares, wanted.explained_variance_ratio)
    np.testing.assert_allclose(found.turn @ vt, wanted.components, atol=1e-9)
    scores = (u - found.centre) @ found.turn.T
    np.testing.assert_allclose(scores / scale, wanted.scores / scale, atol=1e-8)


def readings(rows=400, columns=12):
    random = np.random.default_rng(2)
    values = random.normal(size=(rows, 2)) @ random.normal(size=(2, columns))
    values += 0.05 * random.normal(size=values.shape) + 9 * (random.random(values.shape) < 0.02)
    values[random.random(values.shape) < 0.02] = np.nan
    labels = {
        "time": pd.date_range("2020-01-01", periods=rows, freq="min"),
        "sensor": np.array([f"s{k:02}" for k in range(columns)], object),
    }
    return xr.DataArray(values, labels, name="reading")


@pytest.mark.parametrize("turned", [False, True])
def test_views_are_the_same_in_pieces(tmp_path, monkeypatch, turned):
    (readings().T if turned else readings()).to_zarr(tmp_path / "in.zarr")
    result = run_here(tmp_path / "in.zarr", tmp_path / "out.zarr")

    def shown():
        views = Views(StoredResult(result.location))
        asked = ("overview", "anomalies", "series", "component")
        return [views.get(view, 1) for view in asked], views.anomaly_records(0, 30)

    whole = shown()
    monkeypatch.setattr("workers.storage.long_arrays.PIECE_ENTRIES", 16)
    assert shown() == whole and whole[1]


def lengthened(result, target, times, axis):
    """The same data many times over along an axis, with a row that its census calls unseen."""
    old = zarr.open_group(result.location, mode="r", use_consolidated=False)
    length, described = result.layout.shape[axis], dict(old.attrs)
    described["lrcore"]["summary"]["shape"][axis] *= times
    new = zarr.create_group(target, attributes=described)
    details = dict(old["lrcore_details"].attrs) | {"listed": None}
    details["data"] |= {"stamps": {}}
    if axis:  # The second stage knows only the columns that it was learned from.
        del details["normal"]
    new.create_group("lrcore_details", attributes=details)
    arrays = {name: one for name, one in old.members(9) if isinstance(one, zarr.Array)}
    for name, one in arrays.items():
        values = np.tile(one[...], [times if side == length else 1 for side in one.shape])
        new.create_array(
            name,
            data=values,
            chunks=tuple(min(side, 4000) for side in values.shape),
            attributes=dict(one.attrs),
            dimension_names=one.metadata.dimension_names,
        )
    new["lrcore_details/census_seen_rows"][5] = False
    return StoredResult(str(target))


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.slow
def test_a_longer_result_is_shown_and_cleaned_in_the_same_memory(tmp_path, monkeypatch, axis):
    (readings().T if axis else readings()).to_zarr(tmp_path / "in.zarr")
    short = run_here(tmp_path / "in.zarr", tmp_path / "out.zarr")
    for name, size in {
        "workers.storage.long_arrays.PIECE_ENTRIES": 4000,
        "workers.storage.stored_result.SLAB_ENTRIES": 48_000,
        "workers.storage.stored_result.LARGEST_SLAB": 48_000,
        "workers.storage.zarr_sources.READ_ENTRIES": 48_000,
        "service.page.components.PIECE_ENTRIES": 8000,
    }.items():
        monkeypatch.setattr(name, size)
    peaks = []
    for k, times in enumerate((50, 50, 400)):  # The first pays for the imports.
        result = lengthened(short, tmp_path / f"{k}.zarr", times, axis)
        tracemalloc.start()
        views = Views(result)
        assert views.overview["has_data"] and views.get("component")
        first = views.get("anomalies")["found"][0]
        assert views.get("series", first["column"], first["row"])
        gaps = sum(np.isnan(values).sum() for _, values in result.boxes("cleaned"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert gaps == result.layout.shape[1]  # The row that the stored census calls unseen.
    assert peaks[2] < 1.15 * peaks[1]
