import av
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr
from PIL import Image

from lrcore import InputError
from lrcore.vision.scenes import moving_scene
from workers.importing.conversion import convert
from workers.importing.loaded import Options
from workers.storage.inputs import open_input

STACK = np.random.default_rng(0).integers(0, 255, (12, 6, 8), np.uint8)
TABLE = [[1.5, -2000.25, 3], [4, np.nan, 0.125], [7.75, 8, 9]]
CLEAN = "a,b,c\n1.5,-2000.25,3\n4,,0.125\n7.75,8,9\n"


@pytest.fixture
def converted(tmp_path):
    def run(path, **options):
        convert(str(path), str(tmp_path / "out.zarr"), Options(**options), True, lambda now: None)
        source = open_input(str(tmp_path / "out.zarr"))
        return source.read(*(slice(0, side) for side in source.shape)).reshape(source.full_shape)

    return run


def save_hdf5(path, data):
    with h5py.File(path, "w") as file:
        file["deep/data"], file["axis"] = data, np.arange(3)


def save_mat73(path, data):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data"] = data.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_folder(path, data):
    path.mkdir()
    for number, frame in enumerate(data):
        Image.fromarray(frame).convert("RGB").save(path / f"frame{number}.png")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path, data: np.save(path, np.asfortranarray(data.astype(">i4")))),
        ("a.npz", lambda path, data: np.savez_compressed(path, frames=data, rank=3)),
        ("f.npz", lambda path, data: np.savez(path, np.asfortranarray(data))),
        ("a.mat", lambda path, data: scipy.io.savemat(path, {"data": data, "rank": 3})),
        ("b.mat", save_mat73),
        ("a.h5", save_hdf5),
        ("a.nc", lambda path, data: xr.DataArray(data).to_netcdf(path, engine="h5netcdf")),
        ("a.tif", tifffile.imwrite),
        ("frames", save_folder),
    ],
)
def test_every_format_gives_the_same_array(converted, tmp_path, monkeypatch, name, save):
    monkeypatch.setattr("workers.importing.loaded.SLAB_ENTRIES", 250)
    monkeypatch.setattr("workers.importing.arrays.SLAB_ENTRIES", 250)
    save(tmp_path / name, STACK)
    np.testing.assert_array_equal(converted(tmp_path / name), STACK)


def test_a_video_file(converted, tmp_path):
    frames = moving_scene(10, 48, 64)[0]
    with av.open(tmp_path / "a.mkv", "w") as file:
        stream = file.add_stream("ffv1", rate=25, width=64, height=48, pix_fmt="gray")
        for frame in [*(av.VideoFrame.from_ndarray(f, "gray") for f in frames), None]:
            file.mux(stream.encode(frame))
    np.testing.assert_allclose(converted(tmp_path / "a.mkv"), frames, atol=1)


def test_netcdf_gaps_and_the_choice_of_variable(converted, public):
    path = public("zarr/pizzarr/bcsd_obs_1999.nc")
    with pytest.raises(InputError, match="one of: pr, tas"):
        converted(path)
    assert np.isnan(converted(path, variable="tas")).mean() == pytest.approx(0.222, abs=0.001)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"),
        "Relevé\n\na;b;c;;\n1,5;-2.000,25;3;;\n;;;;\n4;n/a;0,125\n7,75;8;9\n".encode("cp1252"),
        b'a,b,c\n"1,5","-2000,25",3\n4,,"0,125"\n"7,75",8,9\n',
        b'# log\nday,a,b,c\n,m,kg,s\n1/2/24,1.5,"-2,000.25",3\n2/2/24,4,,0.125\n3/2/24,7.75,8,9\n',
        b",a,b,c\n0,1.5,-2000.25,3\n1,4,,0.125\n2,7.75,8,9\nTotal,13.25,-1992.25,12.125\n",
        b'"a" "b" "c"\n"x" 1.5 -2000.25 3\n"y" 4 NA 0.125\n"z"  7.75 8 9\n',
        (CLEAN + "\nSource: the survey\n").encode(),
    ],
)
def test_a_table_as_people_save_it(converted, tmp_path, text):
    (tmp_path / "table.csv").write_bytes(text)
    np.testing.assert_array_equal(converted(tmp_path / "table.csv"), TABLE)
    assert zarr.open_array(tmp_path / "out.zarr").attrs["columns"] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a;b\n1,234;2\n3;4,567\n", "Give --decimal"),
        ("a;b\n1,5;2\n3.25;4\n", "decimal mark is unclear"),
        (CLEAN.replace("0.125", "broken"), "Line 3, column 3 holds 'broken'"),
        ("a,b\n1,5%\n2,6%\n", "Remove the units"),
        ("400,410,420,430,440,450\n3,1,4,1,5,9\n2,6,5,3,5,8\n", "--header or --no-header"),
        ("", "No column of numbers"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(converted, tmp_path, text, words):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        converted(tmp_path / "table.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]


def test_air_quality(converted, public):
    table = converted(public("tables/AirQualityUCI.csv"), missing_value=-200)
    assert table.shape == (9357, 13)
    assert table[0, [0, 1, 12]].tolist() == [2.6, 1360, 0.7578]
    assert np.nanmin(table) > -10


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.h5", "a.nc", "a.mp4", "a.png"])
def test_a_broken_file_leaves_an_earlier_conversion_whole(converted, tmp_path, name):
    np.save(tmp_path / "good.npy", STACK)
    converted(tmp_path / "good.npy")
    (tmp_path / name).write_bytes(b"nonsense" * 40)
    with pytest.raises(InputError, match="cannot be read"):
        converted(tmp_path / name)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr"), STACK)
