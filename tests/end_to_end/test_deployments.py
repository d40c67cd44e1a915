import json
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import pytest
import xarray as xr
import yaml
import zarr
from distributed import Security

from benchmarks.problems import exact, relative_error
from benchmarks.processes import BIN, Process, Service, free_port, scheduler, until, worker
from service import Client
from tests.end_to_end.planting import plant_modules

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
PROBLEM = exact((700, 400), 3, 0.05)


def test_the_compose_file_is_valid_and_publishes_only_on_loopback():
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not installed")
    checked = yaml.safe_load(subprocess.check_output(["docker-compose", "config"], cwd=ROOT))
    assert set(checked["services"]) == {"api", "scheduler", "worker"}
    published = [port for part in COMPOSE.values() for port in part.get("ports", [])]
    assert published == ["127.0.0.1:8000:8000", "127.0.0.1:8787:8787"]


@pytest.mark.slow
def test_a_job_runs_through_the_compose_files_own_commands(adopt, tmp_path):
    """They start in the data root, as in the image, and it holds modules that must not run."""
    image = dict(re.findall(r"\b(PYTHON\w+)=(\S+)", (ROOT / "Dockerfile").read_text()))
    root, ran = tmp_path / "data", plant_modules(tmp_path / "data")
    ports = {port: str(free_port()) for port in ("8000", "8786", "8787", "8790")}
    here = {"0.0.0.0": "127.0.0.1", "//scheduler": "//127.0.0.1", "=/": f"={tmp_path}/", **ports}

    def local(words):
        words = [re.sub(r"\$\{\w+:-(.*)\}", r"\1", word) for word in words]
        return [re.sub("|".join(map(re.escape, here)), lambda m: here[m[0]], w) for w in words]

    zarr.create_array(tmp_path / "data/in.zarr", data=PROBLEM.data)
    for name, part in COMPOSE.items():
        loopback = ["--host=127.0.0.1"] if name == "worker" else []
        adopt(Process(local(part["command"]) + loopback, root / f"{name}.log", image))
    for part in COMPOSE.values():
        _, program, *arguments = local(part["healthcheck"]["test"])
        until(
            lambda c=[BIN / program, *arguments]: (
                not subprocess.run(c, capture_output=True, cwd=root).returncode
            )
        )
    with Client(f"http://127.0.0.1:{ports['8000']}") as client:
        job = client.submit("in.zarr", "out.zarr")
        client.wait(job, timeout=200)
        assert relative_error(client.open(job).low_rank.values, PROBLEM.truth) < 1e-9
        assert httpx.get(job.links["dashboard"]).is_success
    assert not ran()


@pytest.mark.slow
def test_tls_settings_reach_dask_and_another_version_is_warned_of(adopt, tmp_path):
    keys, port = Security.temporary(), free_port()
    (tmp_path / "cert.pem").write_text(keys.tls_ca_file + keys.tls_client_key)
    names = [f"{role}__CERT" for role in ("CLIENT", "SCHEDULER", "WORKER")] + ["CA_FILE"]
    tls = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(tmp_path / "cert.pem") for name in names}
    tls |= {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}
    tls |= {"DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME": "tls"}
    older = {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": "['import lrcore\\nlrcore.__version__ = \"0.0\"']"
    }
    service = adopt(Service(tmp_path, "--scheduler", f"tls://127.0.0.1:{port}", environment=tls))
    zarr.create_array(service.ready().root / "in.zarr", data=PROBLEM.data[:80, :80])
    name = service.submit(input="in.zarr", output="out.zarr")
    assert service.job(name)["progress"]["stage"] == "waiting for the scheduler"
    adopt(scheduler(tmp_path, port, environment=tls))
    adopt(worker(tmp_path, f"tls://127.0.0.1:{port}", environment=tls | older))
    assert "run lrcore 0.0" in service.result(name)["warnings"][0]
    assert "run lrcore 0.0" in until(lambda: service.http.get("/v1/cluster").json()["warnings"])[0]


@pytest.mark.slow
def test_input_checkpoints_and_output_in_an_object_store(adopt, tmp_path, s3, endless):
    flags = ("--workers", 1, "--allow", s3.root, "--checkpoint-seconds", 1)
    service = adopt(Service(tmp_path, *flags))
    places = {"input": f"{s3.root}/in.zarr", "output": f"{s3.root}/out.zarr"}
    zarr.create_array(places["input"], data=PROBLEM.data, chunks=(350, 400))
    for output in (f"{s3.root}-too/out.zarr", f"{s3.root}/../out.zarr"):
        assert (
            service.ready().http.post("/v1/jobs", json=places | {"output": output}).status_code
            == 403
        )

    service.result(service.submit(**places, rank=4, method="l1_filter", params={"max_iter": 3}))
    name = service.submit(**places, overwrite=True, **endless)
    until(lambda: service.job(name)["progress"]["stage"] == "facten")
    until(lambda: ".out.zarr.lrcore-work/checkpoint.npz" in s3.bucket.names(s3.root))
    service.http.post(f"/v1/jobs/{name}/cancel")
    assert service.job(name, wait=60)["state"] == "cancelled"
    assert xr.open_zarr(places["output"]).s.size == 4

    name = service.submit(**places, overwrite=True, method="l1_filter", outputs=["low_rank"])
    service.result(name)
    stored = xr.open_zarr(places["output"])
    assert relative_error(stored.low_rank.values, PROBLEM.truth) < 1e-9
    assert not s3.bucket.names(f"{s3.root}/out.zarr/sparse")
    assert s3.top() == {"in.zarr", "out.zarr"}
    assert service.http.get(f"/v1/jobs/{name}/preview").is_success
    assert "dummy" not in json.dumps([stored.attrs, service.job(name)]) + service.log.read_text()
