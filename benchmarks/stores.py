"""Storage on loopback that can be made to fail, for the tests and the fault run."""

import contextlib
import http.client
import json
import logging
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server
from werkzeug.utils import send_from_directory
from werkzeug.wrappers import Request, Response

from benchmarks.processes import Process, until

KEY, SECRET = "dummy", "dummy-secret"


class Server:
    """`fault` is asked about each request. It returns true for a 503, or a WSGI app to answer."""

    def __init__(self, app: Any, **options: Any):
        self.fault: Callable[[dict[str, Any]], Any] = lambda request: None
        self._app, self._server = app, make_server("127.0.0.1", 0, self, threaded=True, **options)
        self.url = f"{'https' if options else 'http'}://127.0.0.1:{self._server.server_port}"

    def __call__(self, request: dict[str, Any], respond: Any) -> Any:
        fault = self.fault(request)
        if fault and not callable(fault):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            body = "<Error><Code>ServiceUnavailable</Code><Message>Try again.</Message></Error>"
            fault = Response(body, 503, mimetype="application/xml")
        return (fault or self._app)(request, respond)

    @contextlib.contextmanager
    def running(self) -> Iterator["Server"]:
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield self
        finally:
            self._server.shutdown()


def files_in(folder: Path) -> Any:
    def app(request: dict[str, Any], respond: Any) -> Any:
        try:
            return send_from_directory(folder, request["PATH_INFO"][1:], request)(request, respond)
        except HTTPException as error:
            return error(request, respond)

    return app


@contextlib.contextmanager
def seaweedfs(folder: Path) -> Iterator[Any]:
    """A real S3 server, with every port on loopback and no telemetry. Yields a WSGI app that
    passes requests on to it, so that a `Server` can put faults in between."""
    folder.mkdir()
    user = {"name": "user", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    users = [user | {"actions": ["Admin"]}, {"name": "anonymous", "actions": ["Read", "List"]}]
    (folder / "users.json").write_text(json.dumps({"identities": users}))
    with contextlib.ExitStack() as held:  # Held together, so that they differ.
        ports = {
            f"{part}.{kind}": held.enter_context(
                socket.create_server(("127.0.0.1", 0))
            ).getsockname()[1]
            for part in ("master", "volume", "filer", "s3")
            for kind in ("port", "port.grpc")
        }
    flags = ports | {
        "dir": ".",
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 64,
        "volume.max": 1000,
        "volume.minFreeSpace": 0,
        "filer": "true",
        "filer.localSocket": "filer.sock",
        "s3": "true",
        "s3.config": "users.json",
        "s3.ip.bind": "127.0.0.1",
        "s3.localSocket": "s3.sock",
        "s3.port.iceberg": 0,
    }
    command = ["weed", "-logtostderr=true", "server", *(f"-{k}={v}" for k, v in flags.items())]
    process = Process(command, folder / "log")
    try:
        until(lambda: process.popen.poll() is not None or _listens(ports["s3.port"]))
        assert process.popen.poll() is None, process.log.read_text()
        yield _relay_to(ports["s3.port"])
    finally:
        process.kill()
        for port in ports.values():  # It makes these whatever its flags say.
            for path in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                path.unlink()


def _listens(port: int) -> bool:
    with socket.create_connection(("127.0.0.1", port)):
        return True


def _relay_to(port: int) -> Any:
    """The target and the headers go on as they came, since they are signed."""

    def app(request: dict[str, Any], respond: Any) -> Any:
        given = Request(request)
        headers = {name: value for name, value in given.headers if name != "Expect"}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as link:
            link.request(given.method, request["RAW_URI"], given.get_data() or None, headers)
            answer = link.getresponse()
            own = ("connection", "transfer-encoding", "date", "server")
            kept = [pair for pair in answer.getheaders() if pair[0].lower() not in own]
            respond(f"{answer.status} {answer.reason}", kept)
            return [answer.read()]

    return app


@contextlib.contextmanager
def moto(folder: Path) -> Iterator[Any]:
    """A mock of S3, as a WSGI app. It keeps everything in memory."""
    from moto.server import DomainDispatcherApplication, create_backend_app

    yield DomainDispatcherApplication(create_backend_app)


S3_SERVERS = {"moto": moto, "seaweedfs": seaweedfs}


def aws_variables(endpoint: str) -> dict[str, str]:
    """For that server alone, whatever this machine has been set up with."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


class Bucket:
    """A new bucket, reached by boto3 alone, and past any faults."""

    def __init__(self, endpoint: str):
        import boto3
        from botocore.config import Config

        self.name = f"bucket-{secrets.token_hex(4)}"
        self.client = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=endpoint,
            aws_access_key_id=KEY,
            aws_secret_access_key=SECRET,
            config=Config(proxies={}, retries={"total_max_attempts": 8}),
        )
        self.client.create_bucket(Bucket=self.name)
        for _ in range(8):  # SeaweedFS makes room during the first writes, and may stall them.
            self.put(f"s3://{self.name}/first", b"1")
        self.client.delete_object(Bucket=self.name, Key="first")

    def put(self, url: str, body: bytes = b"") -> None:
        self.client.put_object(**self._named(url), Body=body, ACL="public-read")

    def get(self, url: str) -> bytes:
        return bytes(self.client.get_object(**self._named(url))["Body"].read())

    def delete(self, url: str) -> None:
        self.client.delete_object(**self._named(url))

    def names(self, url: str) -> list[str]:
        """Of the objects and the markers below."""
        start = self._named(f"{url}/")["Key"]
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.name, Prefix=start
        )
        return [one["Key"][len(start) :] for page in pages for one in page.get("Contents", ())]

    def upload(self, folder: Path, url: str, markers: bool = False) -> None:
        for path in [folder, *sorted(folder.rglob("*"))]:
            place = url + path.as_posix().removeprefix(folder.as_posix())
            if path.is_file():
                self.put(place, path.read_bytes())
            elif markers:
                self.put(f"{place}/")

    def download(self, url: str, folder: Path) -> Path:
        for name in self.names(url):
            if name and not name.endswith("/"):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(self.get(f"{url}/{name}"))
        return folder

    def _named(self, url: str) -> dict[str, str]:
        return {"Bucket": self.name, "Key": url.removeprefix(f"s3://{self.name}/")}
