"""Real services, schedulers and workers on loopback, for the tests and the benchmarks."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import httpx
import psutil

BIN = Path(sys.executable).parent


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def until(condition: Callable[[], Any], seconds: float = 120) -> Any:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError, ConnectionError):
            if value := condition():
                return value
        time.sleep(0.03)
    raise TimeoutError(f"{condition} did not come true in {seconds} s")


class Process:
    """A command that can be killed, with all that it started, and started again."""

    def __init__(self, command: list[Any], log: Path, environment: dict[str, str] | None = None):
        own = BIN / str(command[0])
        self.command = [str(own if own.exists() else command[0]), *map(str, command[1:])]
        self.log, self.environment = log, os.environ | (environment or {})
        self.start()

    def start(self) -> None:
        with self.log.open("a") as log:
            self.popen = subprocess.Popen(
                self.command,
                stdout=log,
                stderr=log,
                env=self.environment,
                cwd=self.log.parent,
                start_new_session=True,
            )

    def family(self) -> list[psutil.Process]:
        parent = psutil.Process(self.popen.pid)
        return [parent, *parent.children(recursive=True)]

    def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()

    def restart(self) -> None:
        self.kill()
        self.start()


class Service(Process):
    def __init__(self, folder: Path, *flags: Any, environment: dict[str, str] | None = None):
        self.root, port = folder / "data", free_port()
        self.root.mkdir(exist_ok=True)
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, timeout=200)
        places = ["--port", port, "--data-root", self.root, "--state-dir", folder / "state"]
        command = ["lrcore", "serve", *places, "--dashboard-port", 0, *flags]
        super().__init__(command, folder / "service.log", environment)

    def ready(self) -> "Service":
        until(lambda: self.popen.poll() is not None or self.http.get("/health").is_success)
        assert self.popen.poll() is None, self.log.read_text()
        return self

    def submit(self, **request: Any) -> str:
        response = self.http.post("/v1/jobs", json=request)
        assert response.status_code == 201, response.text
        return str(response.json()["id"])

    def job(self, name: str, wait: float = 0) -> Any:
        return self.http.get(f"/v1/jobs/{name}", params={"wait": wait}).json()

    def result(self, name: str) -> Any:
        job = self.job(name, wait=180)
        assert job["state"] == "succeeded", job
        return self.http.get(f"/v1/jobs/{name}/result").json()


def scheduler(folder: Path, port: int, **options: Any) -> Process:
    flags = ["--host", "127.0.0.1", "--port", port, "--dashboard-address", "127.0.0.1:0"]
    return Process(["dask", "scheduler", *flags, "--no-dashboard"], folder / "dask.log", **options)


def worker(folder: Path, address: str, **options: Any) -> Process:
    flags = ["--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard"]
    flags += ["--dashboard-address", "127.0.0.1:0", "--local-directory", folder]
    return Process(["dask", "worker", address, *flags], folder / "dask.log", **options)


@contextlib.contextmanager
def started() -> Iterator[Callable[[Any], Any]]:
    """Yields a function that adopts a process, to be killed at the end."""
    with contextlib.ExitStack() as stack:

        def adopt(process: Process) -> Process:
            stack.callback(process.kill)
            return process

        yield adopt
