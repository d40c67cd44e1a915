import signal

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import lrcore
import workers
from benchmarks.problems import complex_problem, relative_error, rmse
from service.cli import main
from tests.workers.clusters.test_agreement import assert_agrees
from workers.clusters.partitioning import Plan

pytestmark = [
    pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning"),
    pytest.mark.xdist_group("complex"),
]
PROBLEM = complex_problem((90, 60), 2, 0.02, noise=0.01, missing=0.05)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *arguments: None)
    return lambda *words: (main(list(map(str, words))), "".join(capsys.readouterr()))


def as_records(values):
    return np.rec.fromarrays([values.real, values.imag], names=["real", "imag"])


def save(name, values):
    if name == "new.mat":
        with h5py.File(name, "w", userblock_size=512) as file:
            file["scan"] = as_records(values.T)
        with open(name, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    elif name.endswith(".mat"):
        scipy.io.savemat(name, {"scan": values, "sampled": values == values, "echo": 2.0})
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file["scan"] = as_records(values) if name == "parts.h5" else values
    else:
        np.save(name, values)


def load(name):
    if name.endswith(".h5"):
        with h5py.File(name) as file:
            return file["cleaned"][...]
    return scipy.io.loadmat(name)["cleaned"] if name.endswith(".mat") else np.load(name)


@pytest.mark.parametrize("name", ["a.npy", "old.mat", "new.mat", "a.h5", "parts.h5"])
def test_files_come_back_in_their_own_format(command, name):
    save(name, data := PROBLEM.data.astype(np.complex64 if name == "a.npy" else complex))
    code, said = command("decompose", name, "out.zarr", "--export", f"clean-{name}")
    assert code == 0, said
    cleaned = load(f"clean-{name}")
    assert cleaned.dtype == data.dtype and rmse(cleaned, PROBLEM.truth) < 0.011
    np.testing.assert_array_equal(cleaned[PROBLEM.clean], data[PROBLEM.clean])


def test_lists_hold_both_parts_and_a_table_is_refused(command, store, tmp_path):
    source = store(PROBLEM.data)
    save("a.npy", PROBLEM.data)
    for flags, words in (["--export", "a.csv"], ".npy .h5 .mat"), (["--method", "cwm"], "`auto`"):
        for given in source, "a.npy":
            code, said = command("decompose", given, "out.zarr", *flags)
            assert code and words in said and not list(tmp_path.glob("*out.zarr*"))
    flags = "--export", "a.csv", "--part", "anomalies"
    assert command("decompose", source, "out.zarr", *flags)[0] == 0
    found = pd.read_csv("a.csv")
    values = PROBLEM.data[found["row"], found["column"]]
    assert len(found) == np.sum(~PROBLEM.clean & (PROBLEM.data == PROBLEM.data))
    np.testing.assert_allclose(found["value_real"] + 1j * found["value_imag"], values)
    assert ".npy .h5 .mat" in command("export", "out.zarr", "a.nc")[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "method", "mode"),
    [
        ((700, 400), "auto", "streaming"),
        ((300, 900), "pcp", "resident"),
        ((66_000, 12), "auto", "streaming"),
        ((12, 66_000), "auto", "resident"),
    ],
)
def test_dask_agrees_with_memory(client, store, tmp_path, monkeypatch, shape, method, mode):
    plan = Plan(mode, 2_000_000, max(shape) // 4, 0)
    monkeypatch.setattr("workers.jobs.admission.make_plan", lambda *_: plan)
    data = complex_problem(shape, 2, 0.03, noise=0.05 * (method == "auto"), missing=0.03).data
    source, out = store(data, chunks=(shape[0] // 3, shape[1] // 2)), tmp_path / "out"
    outputs = ["low_rank", "sparse", "cleaned", "row_score", "events", "anomaly_score"]
    summary = workers.decompose(source, out, client=client, method=method, outputs=outputs)
    stored, result = xr.open_zarr(out), lrcore.decompose(data, method)
    assert_agrees(stored, result, data, 1e-4)
    assert (summary.rank, summary.changed["filled"]) == (2, np.isnan(data).sum())
    assert relative_error(stored.cleaned.values, result.cleaned(data)) < 1e-4
    workers.project(source, tmp_path / "next", basis=out, client=client)
    projected = xr.open_zarr(tmp_path / "next").low_rank.values
    assert relative_error(projected, result.project(data).low_rank()) < 1e-3
