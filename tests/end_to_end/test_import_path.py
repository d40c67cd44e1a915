"""However lrcore is started, none of its processes imports from the data root."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import psutil
import pytest
import tifffile

from benchmarks.problems import exact
from benchmarks.processes import BIN, Process, free_port, until
from tests.end_to_end.planting import plant_modules

PROJECT = Path(__file__).parents[2]
SERVING = """
import sys
from beside import FLAGS
from service.cli import main

if __name__ == "__main__":
    main([*sys.argv[1:], *FLAGS])
"""
DECOMPOSING = """
import subprocess, sys
import workers
from beside import make

if __name__ == "__main__":
    print(workers.decompose(make(), "out.zarr").rank, flush=True)
    subprocess.run([sys.executable, sys.path[0] + "/other.py"], check=True)
"""
BESIDE = """
FLAGS = ["--jobs=1"]

def ones(block):
    return block + 1

def make():
    import dask.array
    return dask.array.zeros((40, 30)).map_blocks(ones)
"""


@pytest.fixture
def root(tmp_path):
    return tmp_path / "data"


def serve_a_job(adopt, root, command, variables=None):
    """With a worker that has been restarted, and a reader that is imported late."""
    tifffile.imwrite(root / "in.tif", exact((20, 48), 2, 0).data.reshape(20, 6, 8))
    port = free_port()
    flags = ["--port", port, "--dashboard-port", 0, "--workers", 1]
    service = adopt(Process([*command, "serve", *flags], root / "log", variables))
    with httpx.Client(base_url=f"http://127.0.0.1:{port}/v1", timeout=150) as http:

        def addresses():
            assert service.popen.poll() is None, service.log.read_text()
            return {worker["address"] for worker in http.get("/cluster").json()["workers"]}

        first = until(addresses)
        (worker,) = (one for one in service.family() if "--multiprocessing-fork" in one.cmdline())
        psutil.Process(worker.pid).kill()
        until(lambda: addresses() - first)
        job = http.post("/jobs", json={"input": "in.tif", "output": "out"}).json()
        assert http.get(f"/jobs/{job['id']}?wait=120").json()["state"] == "succeeded"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "variables"),
    [(["lrcore"], {}), (["python", "-m", "lrcore"], {}), (["lrcore"], {"PYTHONPATH": os.pathsep})],
    ids=["command", "module", "empty entry"],
)
def test_the_service_in_its_data_root(adopt, root, command, variables):
    ran = plant_modules(root)
    if variables:  # Python itself would take this one for the command's package.
        (root / "service.py").unlink()
    serve_a_job(adopt, root, command, variables)
    assert not ran()


@pytest.mark.slow
def test_the_service_from_a_script_in_its_data_root(adopt, root):
    ran = plant_modules(root)
    (root / "service.py").unlink()  # The script's own imports are its own choice.
    (root / "start.py").write_text(SERVING)
    (root / "beside.py").write_text(BESIDE)
    serve_a_job(adopt, root, ["python", "start.py"])
    assert not ran()


@pytest.mark.parametrize("module", ["lrcore", "service"])
def test_other_commands_in_the_data_root(root, module):
    ran = plant_modules(root)
    (root / f"{module}.py").unlink(missing_ok=True)
    subprocess.run([sys.executable, "-m", module, "serve", "--help"], cwd=root, check=True)
    assert not ran()


@pytest.mark.slow
def test_a_script_keeps_its_own_modules_and_its_workers_leave_the_working_folder(root, tmp_path):
    ran = plant_modules(root)
    (tmp_path / "start.py").write_text(DECOMPOSING)
    (tmp_path / "beside.py").write_text(BESIDE)
    (tmp_path / "other.py").write_text("import beside\nprint(*beside.FLAGS)")
    said = subprocess.check_output([sys.executable, tmp_path / "start.py"], cwd=root, text=True)
    assert said.split() == ["1", "--jobs=1"] and not ran()


def test_a_copy_of_lrcore_in_the_data_root_runs_commands_but_does_not_serve(root):
    for package in ("lrcore", "workers", "service"):
        shutil.copytree(PROJECT / package, root / package, ignore=shutil.ignore_patterns("*.nb?"))
    command = [BIN / "python", "-m", "lrcore"]
    subprocess.run([*command, "--version"], cwd=root, check=True)
    refused = subprocess.run(
        [*command, "serve", "--port=0"], cwd=root, capture_output=True, text=True, timeout=60
    )
    assert refused.returncode == 2 and "Give another --data-root" in refused.stderr
