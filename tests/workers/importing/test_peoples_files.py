import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from lrcore import InputError
from tests.workers.importing.reading import read
from workers.importing.conversion import convert_for_job
from workers.importing.loaded import Options

VALUES = np.random.default_rng(0).normal(20, 5, (30, 3)).round(2)
SPARSE = scipy.sparse.random_array((9, 7), density=0.3, rng=0, format="csr")


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("name", [None, "when"])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_pandas_timestamps(width, name, zone):
    index = pd.date_range("2024-01-01", periods=30, freq="90min", name=name, tz=zone)
    pd.DataFrame(VALUES[:, :width], index, list("abc")[:width]).to_csv("in.csv")
    values, layout, warnings = read("in.csv")
    np.testing.assert_array_equal(values, VALUES[:, :width])
    assert layout.labels(0)[name or "row"][1] == str(index[1]) and not warnings


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("unix_ts", 1_700_000_000 + 60 * np.arange(30)),
        ("x", 1.7e12 + np.arange(30)),
        (None, 1.7e9 + np.arange(30) / 4),
        ("Time (s)", np.arange(30) / 10),
        ("day", 20240101 + np.arange(30)),
    ],
)
def test_a_leading_clock_is_a_label(name, first):
    frame = pd.DataFrame(VALUES, pd.Index(first, name=name), list("abc"))
    frame.to_csv("in.csv", header=bool(name))
    np.testing.assert_array_equal(read("in.csv")[0], VALUES)
    assert read("in.csv", label_columns=0)[0].shape == (30, 4)


def test_leading_measurements_are_not():
    pd.DataFrame(VALUES, columns=["response_time", "b", "c"]).to_csv("in.csv", index=False)
    np.testing.assert_array_equal(read("in.csv")[0], VALUES)
    pd.DataFrame(1e9 + np.abs(VALUES).cumsum(axis=0), columns=list("abc")).to_csv(
        "in.csv", index=False
    )
    assert read("in.csv")[0].shape == (30, 3)


def test_an_empty_column_is_left_out_but_a_late_one_is_not(monkeypatch):
    monkeypatch.setattr("workers.importing.tables.rows.SAMPLE_ROWS", 10)
    frame = pd.DataFrame(VALUES, columns=list("abc")).assign(remarks="", site=[""] * 29 + ["pier"])
    frame.loc[:20, "b"] = np.nan
    frame.to_csv("in.csv", index=False)
    np.testing.assert_array_equal(read("in.csv")[0], frame[list("abc")])


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (
            "2\xa0682,203;110,535\n937,903;2\u202f412,395\n-1 827,371;-786,300\n",
            [2682.203, 110.535],
        ),
        ("a,b\n#DIV/0!,2\n3,#VALUE!\n4,5\n", [np.nan, 2]),
        ("#N/A;2,5\n3;#WERT!\n4;5\n6;7\n", [np.nan, 2.5]),
    ],
)
def test_cells(text, wanted, tmp_path):
    (tmp_path / "in.csv").write_text(text, "utf-8")
    np.testing.assert_array_equal(read("in.csv")[0][0], wanted)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Température °C,Humidité,Débit", "cp1252"),
        ("Größe,µg/m³,€ net", "cp1252"),
        ("Łódź,Gdańsk,wilgotność", "cp1250"),
        ("температура,влажность,давление", "cp1251"),
        ("θερμοκρασία,υγρασία,πίεση", "cp1253"),
        ("温度,湿度,压力", "gbk"),
        ("気温,湿度,センサー", "cp932"),
        ("온도,습도,압력", "cp949"),
    ],
)
def test_legacy_code_pages(names, encoding):
    pd.DataFrame(VALUES, columns=names.split(",")).to_csv("in.csv", index=False, encoding=encoding)
    assert read("in.csv")[1].labels(1)["column"].tolist() == names.split(",")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_long_table_names_its_pivot(suffix):
    wide = pd.DataFrame(VALUES, pd.date_range("2024", periods=30, name="time"), [101, 102, 103])
    long = wide.rename_axis(columns="sensor").stack().rename("value").reset_index()
    getattr(long, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(f"in.{suffix}", index=False)
    assert "--pivot time,sensor,value" in read(f"in.{suffix}")[2]
    values, layout, warnings = read(f"in.{suffix}", pivot=["time", "sensor", "value"])
    np.testing.assert_array_equal(values, VALUES)
    assert layout.labels(1)["sensor"].tolist() == ["101", "102", "103"] and not warnings
    pd.concat([long, long[:1]]).to_csv("twice.csv", index=False)
    with pytest.raises(InputError, match="more than one value for sensor '101'"):
        read("twice.csv", pivot=["time", "sensor", "value"])


def test_a_narrow_table_of_whole_numbers_is_not_taken_for_long():
    for seed in range(20):
        random = np.random.default_rng(seed)
        pd.DataFrame(
            random.integers(0, 12, (random.integers(10, 200), 3)), columns=list("abc")
        ).to_csv("in.csv", index=False)
        assert not read("in.csv")[2]


def save_sparse_mat73(path, matrix):
    with h5py.File(path, "w", userblock_size=512) as file:
        group, csc = file.create_group("m"), matrix.tocsc()
        group.attrs["MATLAB_sparse"] = matrix.shape[0]
        group["data"], group["ir"], group["jc"] = csc.data, csc.indices, csc.indptr
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", scipy.sparse.save_npz),
        ("a.mtx", scipy.io.mmwrite),
        ("a.mat", lambda path, matrix: scipy.io.savemat(path, {"s": {"m": matrix, "n": 3}})),
        ("b.mat", save_sparse_mat73),
    ],
)
def test_sparse_files(name, save):
    save(name, SPARSE)
    np.testing.assert_allclose(read(name)[0].toarray(), SPARSE.toarray())
    np.testing.assert_allclose(read(name, unstored="zero")[0], SPARSE.toarray())


@pytest.mark.parametrize("matrix", [SPARSE, SPARSE.toarray()], ids=["sparse", "dense"])
def test_anndata_keeps_its_names_and_its_zeros(matrix):
    cells = anndata.AnnData(matrix, layers={"twice": 2 * matrix})
    cells.var_names = pd.Index(list("ABCDEFG"), dtype=object)
    cells.obs_names = cells.obs_names.astype(object)
    with anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad("a.h5ad")
    values, layout, _ = read("a.h5ad", variable="layers/twice")
    np.testing.assert_array_equal(values, 2 * SPARSE.toarray())
    assert layout.name_column(2) == "'C'"


def test_a_struct_of_frames():
    frames = np.random.default_rng(0).integers(0, 255, (5, 6, 8, 3), np.uint8)
    movie = np.array([(frame,) for frame in frames], [("cdata", object)])
    scipy.io.savemat("a.mat", {"video": {"frames": movie, "width": 8}})
    np.testing.assert_array_equal(read("a.mat")[0].reshape(frames.shape), frames)


@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
def test_a_refusal_lists_the_contents_and_the_cause(name):
    arrays = {
        "spectra": np.ones((4, 5), complex),
        "dark": np.ones((4, 5), complex),
        "axis": np.arange(5.0),
    }
    scipy.io.savemat(name, arrays) if name == "a.mat" else np.savez(name, **arrays)
    with pytest.raises(InputError, match=r"several arrays.*spectra \(4 x 5, complex\), dark"):
        read(name)


def test_a_file_cannot_lead_out_of_the_roots(tmp_path):
    (root := tmp_path / "root").mkdir()
    (tmp_path / "secret").write_bytes(bytes(16))
    with h5py.File(root / "a.h5", "w") as file:
        file.create_dataset("x", (4, 4), "u1", external=[(str(tmp_path / "secret"), 0, 16)])
    (root / "frames").mkdir()
    (root / "frames/1.png").symlink_to(tmp_path / "secret")
    for name, words in (("a.h5", "lies in another file"), ("frames", "leaves the data root")):
        with pytest.raises(InputError, match=words):
            convert_for_job(
                str(root / name), Options(), (str(root),), None, str(root / "out"), print
            )
