import sqlite3
import subprocess

import psutil
import pytest
import xarray as xr
import zarr

import lrcore
from benchmarks.fault_run import fault_run
from benchmarks.problems import exact, relative_error
from benchmarks.processes import Service, until
from service.jobs.database import JobStore


@pytest.mark.slow
def test_a_short_fault_run(tmp_path, s3_kind):
    assert fault_run(tmp_path, 5, 0, s3_kind, gap=2, most_faults=4, max_iter=8).total() >= 2


@pytest.mark.slow
def test_jobs_outlive_the_service(adopt, tmp_path):
    flags = ("--workers", 1, "--jobs", 1, "--max-queue", 2, "--checkpoint-seconds", 0.2)
    service = adopt(Service(tmp_path, *flags)).ready()
    data, params = exact(520, 3, 0.05, noise=0.05).data, {"max_iter": 150, "tol": 0, "rho": 1.02}
    zarr.create_array(service.root / "in.zarr", data=data)
    long = service.submit(input="in.zarr", output="long.zarr", method="facten", params=params)
    queued = service.submit(input="in.zarr", output="queued.zarr")
    full = service.http.post("/v1/jobs", json={"input": "in.zarr", "output": "third.zarr"})
    assert (full.status_code, full.headers["retry-after"]) == (429, "10")
    second = subprocess.run(service.command, capture_output=True, text=True)
    assert (second.returncode, "Another service is using" in second.stderr) == (2, True)

    for stop, iteration in ((psutil.Process.kill, 50), (psutil.Process.terminate, 100)):
        until(lambda n=iteration: service.job(long)["progress"]["iteration"] >= n)
        family = service.family()
        stop(family[0])
        until(lambda f=family: all(map(has_ended, f)), 60)
        assert service.popen.wait() == (0 if iteration == 100 else -9)
        service.start()
        resumed = until(lambda: service.job(long)["progress"]["iteration"])
        assert resumed > iteration - 45
    assert service.result(long)["iterations"] == 150
    assert service.result(queued)["rank"] == 3
    expected = lrcore.decompose(data, "facten", **params).low_rank()
    assert relative_error(xr.open_zarr(service.root / "long.zarr").low_rank.values, expected) < 1e-7
    assert len(list(service.root.iterdir())) == 3


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_newer_job_database_is_refused(tmp_path):
    JobStore(tmp_path).close()
    sqlite3.connect(tmp_path / "jobs.sqlite").execute("PRAGMA user_version = 2").connection.close()
    with pytest.raises(lrcore.InputError, match=r"has format 2.*Upgrade"):
        JobStore(tmp_path)
