import contextlib
import functools
import os
import shutil

import numpy as np
import pytest
import s3fs
import zarr
from distributed import Client

from benchmarks.problems import DATA, exact
from benchmarks.processes import Service, started
from benchmarks.stores import S3_SERVERS, Bucket, Server, aws_variables
from workers.clusters.connecting import local_cluster


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share the service run in one process, so that it starts once."""
    for item in items:
        if "service" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("service"))


@pytest.fixture(scope="session")
def public():
    """Finds a file of the public data, or skips the test."""

    def find(name):
        path = DATA / name
        if not path.exists():
            pytest.skip(f"the public data set {name} is absent; set LRCORE_TEST_DATA")
        return dict(np.load(path)) if path.suffix == ".npz" else path

    return find


@pytest.fixture(scope="session")
def client():
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def store(tmp_path):
    """Saves an array as Zarr, and returns where."""

    def save(data, name="in.zarr", **options):
        zarr.create_array(tmp_path / name, data=data, **options)
        return tmp_path / name

    return save


@pytest.fixture
def adopt():
    with started() as adopting:
        yield adopting


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """With an embedded cluster. Holds a small matrix, and one that is cut into blocks."""
    with started() as adopting:
        running = adopting(Service(tmp_path_factory.mktemp("service"), "--workers", 2))
        for name, shape in (("small", (60, 40)), ("large", (800, 400))):
            data = exact(shape, 3, 0.05, noise=0.05).data
            zarr.create_array(running.root / f"{name}.zarr", data=data, chunks=(100, 100))
        yield running.ready()


@pytest.fixture
def endless():
    """The fields of a job that runs until it is stopped."""
    return {"method": "facten", "params": {"tol": 0, "rho": 1, "max_iter": 100_000}}


@pytest.fixture(params=["moto", pytest.param("seaweedfs", marks=pytest.mark.slow)])
def s3_kind(request):
    if request.param == "seaweedfs" and not shutil.which("weed"):
        pytest.skip("SeaweedFS's `weed` is not on PATH; .ci/run installs it from conda-forge")
    return request.param


@pytest.fixture(scope="session")
def s3_servers(tmp_path_factory):
    """Starts each kind once, when it is first needed."""
    with contextlib.ExitStack() as stack:

        @functools.cache
        def start(kind):
            app = stack.enter_context(S3_SERVERS[kind](tmp_path_factory.mktemp("s3") / kind))
            return app, Bucket(stack.enter_context(Server(app).running()).url)

        yield start


@pytest.fixture
def s3(s3_kind, s3_servers, monkeypatch):
    """A server that can be given faults. `s3.root` is an empty prefix in `s3.bucket`."""
    app, bucket = s3_servers(s3_kind)
    with Server(app).running() as server:
        for name, value in (aws_variables(server.url) | {"AWS_MAX_ATTEMPTS": "1"}).items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
        s3fs.S3FileSystem.clear_instance_cache()  # Each keeps the endpoint that it began with.
        server.bucket, server.root = bucket, f"s3://{bucket.name}/{os.urandom(4).hex()}"
        server.top = lambda: {name.split("/")[0] for name in bucket.names(server.root)}
        yield server
        s3fs.S3FileSystem.clear_instance_cache()
