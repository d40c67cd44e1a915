"""Starts and stops the whole service."""

import contextlib
import gc
import logging
import os
import shutil
import signal
import socket
import threading
from collections.abc import Iterator

import uvicorn

from lrcore.errors import InputError
from service.api.app import create_app
from service.api.data_root import DataRoot
from service.api.isolation import importing_nothing_from
from service.api.parts import Parts
from service.jobs.cluster_link import ClusterLink
from service.jobs.database import JobStore
from service.jobs.runner import Runner
from service.settings import Settings
from workers.clusters import allocator
from workers.storage import locations
from workers.storage.locations import is_loopback


@contextlib.contextmanager
def running(settings: Settings) -> Iterator[tuple[str, ClusterLink]]:
    """Serve in the background. Yields the API's address, and the link to the cluster."""
    _check(settings)
    with contextlib.ExitStack() as stack:
        stack.enter_context(importing_nothing_from(settings.roots))
        store = stack.enter_context(contextlib.closing(JobStore(settings.state_dir)))
        shutil.rmtree(settings.downloads, ignore_errors=True)
        DataRoot(settings).tidy()
        listener = stack.enter_context(_listen(settings))
        link = stack.enter_context(contextlib.closing(ClusterLink(settings)))
        link.open()
        runner = Runner(settings, store, link)
        app = create_app(Parts(settings, store, link, runner))
        config = uvicorn.Config(
            app,
            log_level="warning",
            access_log=False,
            lifespan="off",
            timeout_graceful_shutdown=3,
            timeout_keep_alive=75,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        runner.start()
        thread.start()
        try:
            host = f"[{settings.host}]" if ":" in settings.host else settings.host
            yield f"http://{host}:{listener.getsockname()[1]}", link
        finally:
            server.should_exit = True
            runner.stop()
            thread.join(10)


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    handler, log = logging.StreamHandler(), logging.getLogger("lrcore")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    allocator.keep_no_freed_arrays()
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    with running(settings) as (address, link):
        gc.freeze()  # Collections then skip the libraries' objects, and stall no request.
        print(f"API and web page: {address}")
        print(f"Dask dashboard:   {link.info.dashboard or 'none yet; see /v1/cluster'}")
        print(f"Data root:        {settings.roots[0]}", flush=True)
        stop.wait()


def _check(settings: Settings) -> None:
    if not (is_loopback(settings.host) or settings.token or settings.allow_unauthenticated):
        raise InputError(
            f"Listening on {settings.host} lets other machines in. Set LRCORE_TOKEN, "
            "or waive that with --allow-unauthenticated."
        )
    if not locations.is_writable(settings.data_root):
        raise InputError(
            "The data root must be a folder or an s3:// prefix. Give others to --allow."
        )
    if settings.scheduler and settings.workers is not None:
        raise InputError("--workers starts a local cluster, and --scheduler joins one. Give one.")
    for root in map(locations.resolve, settings.roots):
        if not (locations.is_remote(root) or os.path.isdir(root)):
            raise InputError(f"The folder {root} does not exist. Make it, or give another.")


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=1024)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {settings.host}:{settings.port} ({error}). Give another --port."
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
