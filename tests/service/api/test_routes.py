import subprocess

import numpy as np
import pytest
import xarray as xr
import zarr

from benchmarks.problems import best_f_measure
from benchmarks.processes import BIN, free_port, until
from lrcore.methods import METHODS
from service import Client, JobFailed, ServiceError


def assert_problem(response, status, words):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    assert words in response.json()["detail"]


@pytest.mark.slow
def test_highway_from_request_to_xarray(service, public):
    video = public("video/highway.npz")
    zarr.create_array(service.root / "highway.zarr", data=video["frames"], chunks=(30, 120, 160))
    name = service.submit(input="highway.zarr", output="hw.zarr", method="l1_filter")
    result = service.result(name)
    service.http.delete(f"/v1/jobs/{name}")  # Or the generated requests export it again and again.
    stored = xr.open_zarr(result["output"])
    assert best_f_measure(video["frames"], stored.low_rank.values, video["gt"]) >= 0.80
    assert stored.attrs["lrcore"]["summary"]["rank"] == result["rank"] == stored.s.size


def test_a_job_from_submission_to_deletion(service):
    created = service.http.post("/v1/jobs", json={"input": "small.zarr", "output": "a/life.zarr"})
    name, location = created.json()["id"], created.headers["location"]
    result = service.result(name)
    assert (result["rank"], result["converged"], result["warnings"]) == (3, True, [])
    job = service.http.get(location).json()
    assert job["progress"]["fraction"] == 1
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]
    assert f"job {name}: succeeded" in service.log.read_text()
    assert_problem(service.http.post(f"{location}/cancel"), 409, "already succeeded")
    assert service.http.delete(location).status_code == 204
    assert_problem(service.http.get(location), 404, "no job")
    assert xr.open_zarr(service.root / "a/life.zarr").sparse.shape == (60, 40)


@pytest.fixture(scope="module")
def odd_stores(service):
    root, outside = service.root, service.root.parent / "outside.zarr"
    zarr.create_array(outside, data=np.eye(3))
    (root / "link.zarr").symlink_to(outside)
    (root / "way-out").symlink_to(root.parent)
    zarr.create_array(root / "line.zarr", data=np.ones(5))
    zarr.create_array(root / "text.zarr", shape=(2, 2), dtype=str)
    zarr.create_array(root / "vast.zarr", shape=(10**9, 10**9), chunks=(100, 100), dtype="f4")
    zarr.create_array(root / "lump.zarr", shape=(10**6, 10**5), chunks=(250_000, 10**5), dtype="f4")
    zarr.create_array(root / "broad.zarr", shape=(10**6, 10**6), chunks=(100, 100), dtype="f4")
    zarr.create_group(root / "group.zarr")
    (root / "broken.zarr").mkdir()
    (root / "broken.zarr/zarr.json").write_text("{")


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"input": "absent.zarr"}, 422, "no Zarr store"),
        ({"input": "line.zarr"}, 422, "two or more dimensions"),
        ({"input": "text.zarr"}, 422, "real numbers"),
        ({"input": "broken.zarr"}, 422, "cannot be opened"),
        ({"input": "vast.zarr"}, 422, "over the limit"),
        ({"input": "lump.zarr"}, 422, "smaller chunks"),
        ({"input": "broad.zarr", "rank": 2000}, 422, "on each worker"),
        ({"rank": 41}, 422, "from 1 to 40"),
        ({"rank": "3"}, 422, "`rank`"),
        ({"rnak": 3}, 422, "no field `rnak`"),
        ({"method": "magic"}, 422, "Choose from"),
        ({"params": {"rho": 2}}, 422, "no parameter 'rho'"),
        ({"params": {"max_iter": 10**9}}, 422, "at most 100000"),
        ({"outputs": ["weights"]}, 422, "Only `route`"),
        ({"sample_axis": "time"}, 422, "no axis 'time'"),
        ({"mask": "large.zarr"}, 422, "data's shape"),
        ({"kind": "cluster"}, 422, "`n_clusters` is needed"),
        ({"kind": "project", "basis": "large.zarr"}, 422, "no lrcore decomposition"),
        ({"kind": "track", "box": [1, 1, 5, 5]}, 422, "frames x height"),
        ({"input": "../outside.zarr"}, 403, "outside the data root"),
        ({"input": "link.zarr"}, 403, "outside the data root"),
        ({"mask": "link.zarr"}, 403, "outside the data root"),
        ({"output": "way-out/new.zarr"}, 403, "outside the data root"),
        ({"input": "group.zarr", "variable": "../../outside.zarr"}, 403, "not a plain name"),
        ({"input": "s3://bucket/in.zarr"}, 403, "outside the data root"),
        ({"input": "zip://a::file://../outside.zarr"}, 403, "only URLs allowed"),
        ({"input": "s3://key:hunter2@bucket/in.zarr"}, 403, "Credentials"),
        ({"output": "small.zarr", "overwrite": True}, 409, "inside an input"),
        ({"output": "large.zarr", "overwrite": True}, 409, "not an lrcore result"),
        ({"output": "a\0b"}, 422, "unprintable"),
    ],
)
def test_what_metadata_shows_is_refused_at_submission(service, odd_stores, fields, status, words):
    response = service.http.post(
        "/v1/jobs", json={"input": "small.zarr", "output": "no.zarr"} | fields
    )
    assert_problem(response, status, words)
    assert "hunter2" not in response.text + service.log.read_text()


def test_http_errors_are_problem_documents_too(service):
    assert_problem(service.http.get("/nowhere"), 404, "/docs")
    assert_problem(service.http.put("/v1/methods"), 405, "Not Allowed")
    assert_problem(service.http.post("/v1/jobs", content=b"{"), 422, "JSON object")
    assert_problem(service.http.post("/v1/jobs", content=b" " * 2**21), 413, "not data")
    assert_problem(service.http.get("/v1/jobs", headers={"Host": "evil.test"}), 403, "Host")
    assert_problem(service.http.get("/v1/jobs", headers={"Origin": "http://evil.test"}), 403, "web")


def test_an_infinite_value_fails_the_job_and_is_located(service):
    data = np.ones((900, 20, 30))
    data[777, 13, 5] = np.inf
    zarr.create_array(service.root / "inf.zarr", data=data)
    with (
        Client(service.url) as client,
        pytest.raises(JobFailed, match=r"\(777, 13, 5\)") as failure,
    ):
        client.wait(client.submit("inf.zarr", "inf-out.zarr"))
    assert failure.value.job.error.status == 422
    assert_problem(service.http.get(failure.value.job.links["result"]), 409, "infinite")
    assert not list(service.root.glob("*inf-out*"))


def test_a_repeated_submission_is_one_job(service):
    with Client(service.url) as client:
        first = client.submit("small.zarr", "once.zarr", idempotency_key="k")
        assert client.wait(first).rank == client.open(first).s.size == 3
        assert client.submit("small.zarr", "once.zarr", idempotency_key="k").id == first.id
        with pytest.raises(ServiceError, match="another request"):
            client.submit("small.zarr", "twice.zarr", idempotency_key="k")


def test_a_small_job_passes_a_large_one_and_cancelling_frees_everything(service, endless):
    names = [
        service.submit(input=f"{n}.zarr", output=f"{n}-long.zarr", **endless)
        for n in ("large", "small")
    ]
    for name in names:
        until(lambda name=name: service.job(name)["progress"]["stage"] == "facten")
    assert service.result(service.submit(input="small.zarr", output="quick.zarr"))["rank"] == 3
    taken = {"input": "small.zarr", "output": "large-long.zarr"}
    assert_problem(service.http.post("/v1/jobs", json=taken), 409, names[0])
    assert_problem(service.http.delete(f"/v1/jobs/{names[0]}"), 409, "Cancel it first")
    assert 'lrcore_jobs{state="running"} 2.0' in service.http.get("/metrics").text
    for name in names:
        service.http.post(f"/v1/jobs/{name}/cancel")
    assert [service.job(name, wait=20)["state"] for name in names] == ["cancelled"] * 2
    assert not list(service.root.glob("*-long*"))


def test_the_list_is_paged_newest_first(service):
    names = [service.submit(input="small.zarr", output=f"page{n}.zarr") for n in range(3)]
    for name in names:
        service.result(name)
    page = service.http.get("/v1/jobs", params={"limit": 2, "state": "succeeded"}).json()
    following = service.http.get(page["next"]).json()
    assert [job["id"] for job in page["jobs"] + following["jobs"]][:3] == names[::-1]


def test_the_service_describes_itself(service):
    methods = service.http.get("/v1/methods").json()["methods"]
    assert [method["name"] for method in methods] == list(METHODS)
    assert all(p["description"] for m in methods for p in m["params"]["properties"].values())
    cluster = service.http.get("/v1/cluster").json()
    assert len(cluster["workers"]) == 2
    assert service.http.get(cluster["dashboard"]).is_success
    assert (
        service.url in service.log.read_text() and cluster["dashboard"] in service.log.read_text()
    )


def test_the_service_and_its_cluster_listen_on_loopback_alone(service):
    sockets = [one for process in service.family() for one in process.net_connections()]
    assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.slow
def test_generated_requests_never_get_a_server_error(service, tmp_path):
    command = [BIN / "schemathesis", "run", f"{service.url}/openapi.json"]
    command += ["--checks", "not_a_server_error"]
    command += ["--max-examples", "30", "--seed", "1", "--phases", "examples,coverage,fuzzing"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout[-3000:]
    assert "Tested: 18" in done.stdout


def test_probes_and_proxies(service, monkeypatch):
    assert service.http.get("/health", headers={"Host": "10.1.2.3:8000"}).is_success
    request = {"input": "small.zarr", "output": "prefixed.zarr"}
    made = service.http.post("/v1/jobs", json=request, headers={"X-Forwarded-Prefix": "/lrcore/"})
    assert made.headers["location"] == made.json()["links"]["self"]
    assert made.headers["location"].startswith("/lrcore/v1/jobs/")
    listed = service.http.get("/v1/jobs", headers={"X-Forwarded-Prefix": "//evil.test"})
    assert listed.json()["jobs"][0]["links"]["self"].startswith("/v1/")
    for name in ("http_proxy", "HTTP_PROXY"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    with Client(service.url) as client:
        assert client.wait(made.json()["id"]).rank == 3
