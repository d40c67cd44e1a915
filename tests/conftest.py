import numpy as np
import pytest
import zarr
from distributed import Client

from benchmarks.problems import DATA, exact
from benchmarks.processes import Service, started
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
