import io
import socket
from urllib.parse import quote, unquote, urlsplit

import numpy as np
import pandas as pd
import pytest

import lrcore
from benchmarks.processes import until
from service import Client
from tests.lrcore.containers.test_answers import table
from tests.lrcore.events.sensors import plant, sensors
from tests.service.api.test_routes import assert_problem


def assert_events_are_paged(service):
    data = sensors(0, 1500, 8)
    for kind, start in ("spike", 200), ("stuck", 500), ("level shift", 900):
        plant(data, kind, np.random.default_rng(start), start)
    frame = pd.DataFrame(data.data, columns=list("abcdefgh"))
    service.http.put("/v1/files/faults.csv", content=frame.to_csv(index=False))
    job, wanted = service.submit(input="faults.csv", output="faults"), lrcore.decompose(frame)
    service.result(job)
    found, link = [], f"/v1/jobs/{job}/events?limit=2&min_score=0"
    while link:
        page = service.http.get(link).json()
        found, link = found + page["events"], page["next"]
    assert page["total"] == len(found) >= 3
    pd.testing.assert_frame_equal(pd.DataFrame(found), wanted.events(frame, 0), rtol=1e-3)
    with Client(service.url) as client:
        assert client.events(job) == found[:3]
        assert client.events(job, min_score=found[1]["score"]) == found[:2]
    assert_problem(service.http.get(f"/v1/jobs/{job}/events?min_score=-1"), 422, "min_score")
    assert service.http.get(f"/v1/jobs/{job}/download?part=events").text.startswith("start,end,")


def test_a_file_from_upload_to_download(service):
    name, data = 'in/mesures "été"; 1.csv', table().rename_axis(columns=None)
    created = service.http.put(f"/v1/files/{quote(name)}", content=data.to_csv())
    assert (created.status_code, created.json()["kind"]) == (201, "table")
    assert_problem(service.http.put(f"/v1/files/{quote(name)}", content="x"), 409, "never replaces")
    looked = service.http.get(created.headers["location"]).json()
    assert [axis["size"] for axis in looked["axes"]] == [120, 48]
    assert (looked["columns"], looked["kept"]) == (list(data), [])
    job = service.submit(input=name, output=looked["output"])
    assert service.result(job)["rank"] == 2
    assert service.http.get(created.headers["location"]).json()["output"].endswith("-result-2.zarr")

    result, found, link = lrcore.decompose(data), [], f"/v1/jobs/{job}/anomalies?limit=60"
    while link:
        page = service.http.get(link).json()
        found, link = found + page["anomalies"], page["next"]
    wanted = result.anomalies(data).astype({"day": str})
    pd.testing.assert_frame_equal(pd.DataFrame(found), wanted)
    assert_events_are_paged(service)

    got = service.http.get(f"/v1/jobs/{job}/download")
    plain, exact = got.headers["content-disposition"].split("; filename*=UTF-8''")
    assert plain == 'attachment; filename="mesures___t____1-cleaned.csv"'
    assert unquote(exact) == 'mesures "été"; 1-cleaned.csv'
    np.testing.assert_allclose(
        pd.read_csv(io.BytesIO(got.content), index_col=0), result.cleaned(data)
    )
    cells = [np.array(text.split(",")) for text in (data.to_csv(), got.text)]
    assert np.sum(cells[0] != cells[1]) <= np.count_nonzero(result.changes(data))
    assert "lrcore-warnings" not in got.headers
    (service.root / name).write_text("another,table")
    got = service.http.get(f"/v1/jobs/{job}/download")
    assert '"été"; 1.csv has changed' in unquote(got.headers["lrcore-warnings"])
    assert pd.read_csv(io.BytesIO(got.content), index_col=0).shape == data.shape
    for query, words in (("part=foreground", "Only the method"), ("format=mp4", "Video needs")):
        assert_problem(service.http.get(f"/v1/jobs/{job}/download?{query}"), 422, words)
    until(lambda: not list(service.root.parent.glob("*/downloads/*")))


def test_a_file_that_cannot_be_read_fails_its_job_and_leaves_nothing(service):
    service.http.put("/v1/files/broken.nc", content=b"nonsense" * 50)
    assert "cannot be read" in service.http.get("/v1/files/broken.nc").json()["problem"]
    job = service.job(service.submit(input="broken.nc", output="broken-out.zarr"), wait=60)
    assert job["error"]["status"] == 422 and not list(service.root.glob("*broken-out*"))


def test_the_listing_is_paged_and_keeps_to_the_root(service):
    (folder := service.root / "listed").mkdir()
    for name in ("a.csv", "b.nc", "c.bin", ".hidden"):
        (folder / name).write_text("123")
    (folder / "d").mkdir()
    (folder / "away").symlink_to(service.root.parent)
    first = service.http.get("/v1/files", params={"folder": "listed", "limit": 3}).json()
    files = first["files"] + service.http.get(first["next"]).json()["files"]
    assert [(one["path"], one["kind"], one["size"]) for one in files] == [
        ("listed/a.csv", "table", 3),
        ("listed/b.nc", "netcdf", 3),
        ("listed/c.bin", "other", 3),
        ("listed/d", "folder", None),
    ]
    for away in ("..", "/etc", "listed/away"):
        assert service.http.get("/v1/files", params={"folder": away}).status_code == 403
    assert service.http.put("/v1/files/listed/away/new.csv", content="1").status_code == 403


@pytest.mark.parametrize(
    ("name", "status"),
    [("..%2Fout.csv", 403), ("%2Ftmp%2Fout.csv", 403), (".hidden", 403), ("small.zarr/c/9", 409),
     ("zarr.json", 422), ("a%00b", 422), ("small.zarr", 409)],
)  # fmt: skip
def test_where_an_upload_may_not_go(service, name, status):
    assert service.http.put(f"/v1/files/{name}", content="1").status_code == status


def test_an_upload_is_guarded_bounded_and_whole_or_absent(service):
    def begin(length):
        address = urlsplit(service.url)
        link = socket.create_connection((address.hostname, address.port), timeout=10)
        head = (
            f"PUT /v1/files/cut.csv HTTP/1.1\r\nHost: {address.netloc}\r\nContent-Length: {length}"
        )
        link.sendall(f"{head}\r\n\r\n1,2".encode())
        return link

    with begin(3 << 30) as link:
        assert link.recv(100).startswith(b"HTTP/1.1 413")
    with begin(100):
        until(lambda: list(service.root.glob(".lrcore-upload-*")))
    until(lambda: not list(service.root.glob(".lrcore-upload-*")))
    foreign = service.http.put(
        "/v1/files/cut.csv", content="1", headers={"Origin": "http://evil.test"}
    )
    assert foreign.status_code == 403 and not (service.root / "cut.csv").exists()
    assert service.http.put("/v1/files/long.npy", content=bytes(3 << 20)).json()["size"] == 3 << 20
