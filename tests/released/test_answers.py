"""Results and pickles of a release give the answers that they gave then. A zip is never changed.

At a release, add one: PYTHONPATH=. python tests/released/test_answers.py answers-COMMIT.zip
"""

import contextlib
import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lrcore
import workers
from benchmarks.problems import exact
from lrcore.vision.scenes import moving_scene
from service.page.views import Views
from workers.exporting.export import export
from workers.storage.stored_result import StoredResult

RELEASES = sorted(Path(__file__).parent.glob("answers-*.zip"))
# The input and the options of each stored result.
JOBS = {
    "plain": ("plain.npy", {}),
    "chosen": ("plain.npy", {"outputs": ["cleaned", "sparse"]}),
    "table": ("table.csv", {"scale_columns": True}),
    "grid": ("grid.nc", {}),
    "route": ("plain.npy", {"method": "route", "rank": 2}),
    "scene": ("video.npy", {"method": "scene"}),
}
# The input of each pickled result.
PICKLED = {"plain": "plain", "table": "table", "grid": "grid", "route": "plain", "scene": "video"}
PICKLED |= {"projected": "table", "updated": "plain"}


def containers():
    values = np.load("plain.npy")
    days = pd.date_range("2024-01-01", periods=len(values), name="day")
    coordinates = {"time": days.values, "lat": [60.0, 55, 50, 45], "lon": [0.0, 5, 10, 15, 20]}
    return {
        "plain": values,
        "table": pd.DataFrame(values * np.arange(1, 21), days, [f"s{k}" for k in range(20)]),
        "grid": xr.DataArray(
            values.reshape(-1, 4, 5), coordinates, tuple(coordinates), "t", {"units": "K"}
        ),
        "video": np.load("video.npy"),
    }


def columns_of(anomalies):
    return {
        f"anomalies {name}": column.to_numpy(float if column.dtype.kind == "f" else str)
        for name, column in anomalies.items()
    }


def stored_answers(name):
    stored = StoredResult(str(Path(f"{name}.zarr").resolve()))
    own = {"route": ["weights"], "scene": ["foreground"]}.get(name, [])
    parts = ["sparse", *own] if name == "scene" else ["cleaned", "sparse", *own]
    found = {part: np.concatenate([values for _, values in stored.boxes(part)]) for part in parts}
    views = Views(stored)
    found["overview"] = json.dumps([views.overview[key] for key in ("form", "rows", "columns")])
    return found | columns_of(pd.DataFrame(views.anomaly_records(0, 200)))


def result_answers(result, data):
    found = {"row_score": result.row_score, "rank": result.rank}
    found |= columns_of(result.anomalies(data).head(200))
    if result.method == "scene":
        return found | {"foreground": result.foreground(data), "last": result.low_rank()[-1]}
    found |= {"weights": result.weights(data)} if result.method == "route" else {}
    return found | {
        "cleaned": np.asarray(result.cleaned(data)),
        "sparse": result.sparse(data),
        "shares": result.pca().explained_variance_ratio,
        "refitted scores": result.scores(data[:10]),
        "refitted rows": result.project(data[:10]).low_rank(),
    }


def model_answers(model, table):
    scores = model.transform(table)
    return {
        "components": model.components_,
        "names": model.feature_names_in_.astype(str),
        "shares": model.explained_variance_ratio_,
        "refitted scores": scores,
        "refitted rows": model.inverse_transform(scores),
    }


def assert_as_recorded(name, answers):
    with np.load(f"{name}.npz") as recorded:
        assert recorded.files
        for key, then in recorded.items():
            if then.dtype.kind != "f":
                np.testing.assert_array_equal(answers[key], then, key)
                continue
            # What is fitted anew may move within the noise.
            share = 1e-2 if key.startswith("refitted") else 1e-6
            np.testing.assert_allclose(
                answers[key], then, 0, share * np.nanmax(abs(then)), err_msg=key
            )


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def data(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)
    return containers()


@pytest.mark.parametrize("name", JOBS)
def test_a_stored_result_answers_as_it_did(data, name):
    assert_as_recorded(f"stored-{name}", stored_answers(name))


@pytest.mark.parametrize("name", ["table", "grid"])
def test_scores_and_events_are_worked_out_or_explained(data, name):
    stored, fresh = StoredResult(str(Path(f"{name}.zarr").resolve())), lrcore.decompose(data[name])
    assert np.argmax(stored.anomaly_score) == np.argmax(fresh.anomaly_score)
    assert stored.events(0).start.tolist() == fresh._events(data[name], 0).start.tolist()
    pickled = pickle.loads(Path(f"{name}.pickle").read_bytes())
    assert (
        pickled.events(data[name], 0).start.tolist() == fresh.events(data[name], 0).start.tolist()
    )
    if name == "table":
        with pytest.raises(lrcore.InputError, match="Decompose the data again"):
            _ = pickled.anomaly_score


def test_exports_keep_their_labels(data, tmp_path):
    export(StoredResult(str(tmp_path / "table.zarr")), "cleaned.csv")
    table = pd.read_csv("cleaned.csv", index_col="day", parse_dates=True)
    assert table.index.equals(data["table"].index) and list(table) == list(data["table"])
    np.testing.assert_allclose(table, np.load("stored-table.npz")["cleaned"])
    export(StoredResult(str(tmp_path / "grid.zarr")), "cleaned.nc")
    with xr.open_dataset("cleaned.nc") as grid:
        xr.testing.assert_allclose(
            grid.t, data["grid"].copy(data=np.load("stored-grid.npz")["cleaned"])
        )
        assert grid.t.units == "K"


def test_a_stored_table_serves_as_a_basis(data):
    workers.project("table.csv", "new.zarr", basis="table.zarr")
    new, old = (xr.open_zarr(name).low_rank.to_pandas() for name in ("new.zarr", "table.zarr"))
    assert (abs(new - old) / old.std()).max(axis=None) < 0.05


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_result_answers_as_it_did(data, name):
    result, given = pickle.loads(Path(f"{name}.pickle").read_bytes()), data[PICKLED[name]]
    for one in (result, pickle.loads(pickle.dumps(result))):
        assert_as_recorded(f"pickled-{name}", result_answers(one, given))
    assert result.to_xarray(given).low_rank.shape == given.shape
    assert f"rank {result.rank}" in repr(result)


@pytest.mark.parametrize("name", ["model", "centred"])
def test_a_pickled_transformer_answers_as_it_did(data, name):
    model = pickle.loads(Path(f"{name}.pickle").read_bytes())
    assert_as_recorded(f"pickled-{name}", model_answers(model, data["table"]))
    assert np.isfinite(model.score_samples(data["table"])).all()
    assert model.fit(data["table"]).n_components_ == 2


def record():
    np.save("plain.npy", exact((48, 20), 2, 0.03, noise=0.01, missing=0.05).data)
    np.save("video.npy", moving_scene(20, 24, 24)[0])
    data = containers()
    data["table"].to_csv("table.csv")
    data["grid"].to_netcdf("grid.nc")
    for name, (source, options) in JOBS.items():
        workers.decompose(source, f"{name}.zarr", **options)
        np.savez(f"stored-{name}", **stored_answers(name))
    results = {name: lrcore.decompose(data[name]) for name in ("plain", "grid")}
    results["table"] = lrcore.decompose(data["table"], scale_columns=True)
    results["route"] = lrcore.decompose(data["plain"], "route", 2)
    results["scene"] = lrcore.decompose(data["video"], "scene")
    results["projected"] = results["table"].project(data["table"])
    results["updated"] = results["plain"].project(data["plain"], update=True)
    for name, result in results.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(result))
        np.savez(f"pickled-{name}", **result_answers(result, data[PICKLED[name]]))
    for name, center in (("model", False), ("centred", True)):
        model = lrcore.RobustPCA(2, center=center, scale_columns=True).fit(data["table"])
        Path(f"{name}.pickle").write_bytes(pickle.dumps(model))
        np.savez(f"pickled-{name}", **model_answers(model, data["table"]))


if __name__ == "__main__":
    archive = Path(__file__).resolve().with_name(sys.argv[1]).with_suffix("")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record()
        shutil.make_archive(str(archive), "zip")
