"""No request writes where a program would load from."""

import sys

import pytest

from service.reserved import check_not_reserved
from workers.errors import Forbidden
from workers.importing.formats import FORMATS

LOADED = """
    email.py EMAIL.PY email.py. a.pyc a.cpython-311-x86_64-linux-gnu.so a.pth kernel.nbi dask.yaml
    conf.json pyproject.toml .env .lrcore/a.csv a/.config/b.csv a-1.dist-info/a.csv requirements.txt
    plug/entry_points.txt lib/python311.zip env/lib/site-packages/a.csv __pycache__/a.npy
"""


@pytest.mark.parametrize("name", LOADED.split())
def test_a_loaded_name_is_neither_an_upload_nor_an_output(service, name):
    job = {"input": "small.zarr", "output": name}
    assert service.http.put(f"/v1/files/{name}", content="1").status_code == 403
    assert service.http.post("/v1/jobs", json=job).status_code == 403
    assert not (service.root / name).exists()


@pytest.mark.parametrize("name", ["Makefile", "matplotlibrc", "a.pickle", "a.csv.html", "a.gz"])
def test_an_upload_is_of_a_kind_that_is_read(service, name):
    refused = service.http.put(f"/v1/files/{name}", content="1")
    assert refused.status_code == 422 and ".csv" in refused.json()["detail"]


def test_ordinary_names_are_taken(service):
    for suffix in [".zip", ".CSV", *(end for _, _, ends in FORMATS for end in ends.split())]:
        assert service.http.put(f"/v1/files/v1.2/my.py data{suffix}", content="1").is_success
    for output in ("plain", "./run-0.5", "python/2024.01/out.zarr"):
        assert service.result(service.submit(input="small.zarr", output=output))["rank"] == 3


def test_a_link_does_not_lead_to_a_hidden_folder(service):
    (service.root / ".settings").mkdir()
    (service.root / "shown").symlink_to(".settings")
    assert service.http.put("/v1/files/shown/a.csv", content="1").status_code == 403


def test_loaded_places_within_a_root(tmp_path, monkeypatch):
    root = str(tmp_path / ".above" / "data")
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path), f"{root}/lib", f"{root}/more.zip"])
    monkeypatch.setattr("dask.config.paths", [f"{root}/etc/dask"])
    monkeypatch.setattr("tempfile.tempdir", root)
    monkeypatch.setenv("NUMBA_CACHE_DIR", f"{root}/cache")
    monkeypatch.setenv("AWS_CONFIG_FILE", f"{root}/aws.txt")
    for name in ("lib/a", "more.zip", "etc/dask", "dask-scratch-space/a.csv", "cache/a", "aws.txt"):
        with pytest.raises(Forbidden, match="loads code or settings from"):
            check_not_reserved(f"{root}/{name}", [root])
    for name in ("a.zip", "library/a.csv", "etc/out.zarr"):
        check_not_reserved(f"{root}/{name}", [root])
