import numpy as np
import pytest

from benchmarks.problems import DATA


@pytest.fixture(scope="session")
def public():
    """Finds a file of the public data, or skips the test."""

    def find(name):
        path = DATA / name
        if not path.exists():
            pytest.skip(f"the public data set {name} is absent; set LRCORE_TEST_DATA")
        return dict(np.load(path)) if path.suffix == ".npz" else path

    return find
