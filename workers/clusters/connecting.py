"""Starting a cluster on this machine, and joining one elsewhere."""

import contextlib
import functools
import logging
import signal
import warnings
from collections.abc import Iterator
from multiprocessing import resource_tracker, util

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Worker, WorkerPlugin, default_client
from distributed.system import MEMORY_LIMIT

from lrcore.errors import InputError
from workers.clusters.footprint import load_libraries
from workers.clusters.watch import FIXED_SIZE

# Dask keeps its last 1,000 messages for debugging, and ours carry factors.
_SHORT_LOGS = {"distributed.admin.low-level-log-length": 4}
LEAST_MEMORY = 400 << 20
# Dask's watch on itself would otherwise keep an idle cluster busy.
_CONFIG = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}


class Preload(WorkerPlugin):
    """Pays for the imports, and for starting the compiler, before the first job does."""

    def setup(self, worker: Worker) -> None:
        load_libraries()
        logging.getLogger("distributed.worker").addFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """A task's error reaches the caller anyway, and a heartbeat may cross the cluster's closing."""
    return not any(words in str(record.msg) for words in ("Compute Failed", "during heartbeat"))


def local_cluster(
    workers: int | None = None, memory: str | None = None, dashboard: str | None = None
) -> LocalCluster:
    """Single-threaded worker processes. Everything listens on loopback, bar a named dashboard."""
    check_memory(memory)
    _spawn_with_safe_path()
    # Dask's figures heed a container's limits.
    count = (
        min(CPU_COUNT, max(MEMORY_LIMIT // (_bytes(memory or "") or LEAST_MEMORY), 1))
        if workers is None
        else workers
    )
    # By default the cluster retires a worker that is slow to come back from a crash.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1000 days", **_SHORT_LOGS})
    with warnings.catch_warnings(), dask.config.set(_CONFIG), _interrupts_held():
        warnings.filterwarnings("ignore", "Port .* is already in use")
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=memory or MEMORY_LIMIT // max(count, 1),
            host="127.0.0.1",
            dashboard_address=dashboard or "127.0.0.1:0",
            scheduler_kwargs={"dashboard": bool(dashboard)},
            silence_logs=logging.ERROR,
            plugins=[Preload()],
        )
    cluster.scheduler.set_metadata([FIXED_SIZE], count)
    return cluster


@functools.cache
def _spawn_with_safe_path() -> None:
    """`multiprocessing` starts its processes as `python -c`, which imports from the working folder.

    With -P they do not, and they are still handed their parent's path. It must last, since nannies
    restart workers. PYTHONSAFEPATH would also reach any script that the caller runs, and part it
    from the modules beside it.
    """
    name = "_args_from_interpreter_flags"
    flags = getattr(util, name)
    setattr(util, name, lambda: [*flags(), "-P"])


@contextlib.contextmanager
def local_client(workers: int | None = None, memory: str | None = None) -> Iterator[Client]:
    with local_cluster(workers, memory) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def check_memory(memory: str | None) -> None:
    if memory and _bytes(memory) < LEAST_MEMORY:
        raise InputError(f"--memory-limit is {memory!r}. Give at least 400MiB, with its unit.")


def _bytes(size: str) -> int:
    try:
        return int(parse_bytes(size))
    except ValueError:
        return 0


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers started in here inherit a blocked Ctrl-C, which is the caller's to act on."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would unblock the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def connect(address: str, timeout: float = 10) -> Client:
    """Dask's own configuration supplies the TLS settings."""
    dask.config.set(_SHORT_LOGS)
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}). Start it, or check the address."
        ) from error


def current_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None
