import itertools
import json
import shutil
import warnings

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import workers
from benchmarks.problems import exact, relative_error
from lrcore import InputError
from workers.output.tiling import tiling
from workers.storage.inputs import Selection, open_input
from workers.storage.unfolding import Grid, boxes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(location, **options):
    source = open_input(str(location), options.pop("roots", None), Selection(**options))
    return source.read(*(slice(0, side) for side in source.shape))


def test_other_libraries_arrays(public):
    root = public("zarr")
    expected = np.load(root / "expected.npz")
    manifest = json.loads((root / "manifest.json").read_text())
    numeric = 0
    for entry in manifest:
        if len(entry["shape"]) < 2 or entry["expected"] == "non-numeric":
            with pytest.raises(InputError, match=r"two or more dimensions|real numbers|opened"):
                read(root / entry["path"])
            continue
        values = expected[entry["path"]].astype(float).reshape(entry["shape"][0], -1)
        np.testing.assert_array_equal(
            read(root / entry["path"]), np.where(values > 1e19, np.nan, values)
        )
        numeric += 1
    assert numeric > 35


@pytest.mark.parametrize("name", ["bcsd.zarr", "bcsd.zarr.zip"])
def test_a_weather_grid_keeps_its_gaps_and_coordinates(public, client, tmp_path, name):
    source = public(f"zarr/pizzarr/{name}")
    with pytest.raises(InputError, match="Set `variable` to one of: pr, tas"):
        read(source)
    summary = workers.decompose(source, tmp_path / "out.zarr", client=client, variable="tas")
    stored, original = (
        xr.open_zarr(tmp_path / "out.zarr"),
        xr.open_zarr(source.with_name("bcsd.zarr")),
    )
    assert summary.missing_share == pytest.approx(0.222, abs=0.001)
    assert stored.low_rank.dims == original.tas.dims
    xr.testing.assert_equal(stored.low_rank.coords.to_dataset(), original.tas.coords.to_dataset())
    assert abs(stored.low_rank - original.tas).mean() < 0.5


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.0},
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5, "_FillValue": -1000},
    ],
)
def test_xarray_conventions_and_a_named_sample_axis(client, tmp_path, version, encoding):
    data = exact((30, 80), 2, 0, missing=0.1).data.T.reshape(8, 10, 30)
    times, names = np.arange("2020-01", "2022-07", dtype="M8[M]").astype("M8[ns]"), list("abcdefgh")
    array = xr.DataArray(data, {"site": names, "time": times}, ("site", "x", "time"), "t")
    array.coords["height"] = (("site", "x"), np.ones((8, 10)))
    with warnings.catch_warnings(action="ignore"):  # Zarr 3 has no standard for fixed-width text.
        array.to_zarr(tmp_path / "in.zarr", zarr_format=version, encoding={"t": encoding})
    decoded = xr.open_zarr(tmp_path / "in.zarr").t.values
    np.testing.assert_allclose(read(tmp_path / "in.zarr"), decoded.reshape(8, -1), atol=1e-5)

    workers.decompose(
        tmp_path / "in.zarr", tmp_path / "out.zarr", client=client, sample_axis="time"
    )
    stored = xr.open_zarr(tmp_path / "out.zarr")
    assert (stored.low_rank.dims, stored.u.shape) == (array.dims, (30, 2))
    assert stored.site.values.tolist() == names and "height" in stored.coords
    np.testing.assert_array_equal(stored.row_score.time, times)
    assert abs(stored.low_rank - array).mean() < 0.01


def test_an_ome_image_gives_its_finest_level_and_axis_names(tmp_path):
    scales = {"axes": [{"name": n} for n in "czyx"], "datasets": [{"path": "0"}, {"path": "1"}]}
    group = zarr.create_group(tmp_path / "in.zarr", attributes={"ome": {"multiscales": [scales]}})
    data = np.arange(96, dtype="u2").reshape(1, 6, 4, 4)
    group["0"], group["1"] = data, data[..., ::2, ::2]
    np.testing.assert_array_equal(read(tmp_path / "in.zarr", sample_axis="z"), data.reshape(6, 16))


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f2", {}), ("?", {}), ("u8", {"chunks": (1, 1, 2)}),
        (">f4", {"zarr_format": 2, "order": "F", "chunks": (4, 2, 3)}),
        ("i1", {"chunks": (2, 2, 2), "shards": (4, 4, 4)}),
    ],
)  # fmt: skip
def test_any_window_of_any_form(store, dtype, options):
    random = np.random.default_rng(0)
    data = random.integers(0, 9, (9, 5, 7)).astype(dtype)
    location = str(store(data, **options))
    for axis in range(3):
        source, flat = (
            open_input(location, None, Selection(sample_axis=axis)),
            np.moveaxis(data, axis, 0),
        )
        flat = flat.reshape(len(flat), -1)
        for rows, columns in itertools.product(
            [slice(1, 4), np.array([0, 4])], [slice(3, 31), np.array([1, 2, 30])]
        ):
            np.testing.assert_array_equal(source.read(rows, columns), flat[rows][:, columns])


def test_a_plain_fill_value_is_data_and_a_named_marker_is_not(store):
    location = store(np.array([[0, 1], [-200, 0]]), zarr_format=2, fill_value=0)
    np.testing.assert_array_equal(read(location, missing_value=-200), [[0, 1], [np.nan, 0]])


def test_boxes_cover_exactly_their_run():
    flat = np.arange(24).reshape(2, 3, 4)
    for start, stop in itertools.combinations(range(25), 2):
        covered = np.concatenate([flat[box].ravel() for box in boxes(start, stop, flat.shape)])
        assert covered.tolist() == list(range(start, stop))


def test_every_output_chunk_has_one_writer(monkeypatch):
    random = np.random.default_rng(0)
    for _ in range(300):
        monkeypatch.setattr("workers.output.tiling.CHUNK_ENTRIES", int(random.integers(1, 200)))
        shape = tuple(random.integers(1, 9, random.integers(2, 5)).tolist())
        chunks = tuple(random.integers(1, 10, len(shape)).tolist())
        axes = sorted(random.permutation(len(shape))[: random.integers(1, len(shape))].tolist())
        grid = Grid(shape, tuple(axes), chunks=chunks)
        tiles, owners = (
            tiling(grid, int(random.integers(1, 400)), random.random() < 0.2),
            np.full(shape, -1),
        )
        for number, (rows, columns) in enumerate(itertools.product(tiles.rows, tiles.columns)):
            window = np.full((rows.stop - rows.start, columns.stop - columns.start), number)
            grid.write(owners, window, rows, columns)
        assert owners.min() == 0
        for corner in itertools.product(*map(range, [0] * len(shape), shape, tiles.grid.chunks)):
            chunk = tuple(slice(k, k + n) for k, n in zip(corner, tiles.grid.chunks, strict=True))
            assert np.ptp(owners[chunk]) == 0


def test_one_giant_chunk(store, client, tmp_path):
    problem = exact((900, 700), 3, 0.05)
    workers.decompose(store(problem.data, chunks=(900, 700)), tmp_path / "out.zarr", client=client)
    assert relative_error(xr.open_zarr(tmp_path / "out.zarr").low_rank.values, problem.truth) < 1e-9


@pytest.mark.parametrize("dtype", ["<f8", "|O"])
def test_the_pickle_codec_is_refused(store, dtype):
    location = store(np.eye(3), zarr_format=2)
    metadata = json.loads((location / ".zarray").read_text())
    (location / ".zarray").write_text(
        json.dumps(metadata | {"dtype": dtype, "filters": [numcodecs.Pickle().get_config()]})
    )
    with pytest.raises(InputError, match="'pickle'"):
        read(location)


def test_a_mistyped_path_creates_nothing(tmp_path):
    with pytest.raises(InputError, match="no Zarr store"):
        read(tmp_path / "typo.zarr")
    assert not list(tmp_path.iterdir())


def test_links_inside_a_store_cannot_leave_the_roots(store, tmp_path):
    secret, root = store(np.eye(4), "secret.zarr"), tmp_path / "root"
    shutil.copytree(secret, root / "in.zarr")
    (root / "in.zarr/c/0/0").unlink()
    (root / "in.zarr/c/0/0").symlink_to(secret / "c/0/0")
    with pytest.raises(InputError, match="leaves the data root"):
        read(root / "in.zarr", roots=(str(root),))
