"""Which version of lrcore the scheduler and the workers have."""

import weakref
from collections.abc import Callable, Collection

from distributed import Client

import lrcore
from workers.clusters.watch import ask

SECONDS = 4.0
SCHEDULER_LACKS = (
    "lrcore is not installed where the scheduler runs, which needs it to read a job's tasks. "
    "Install it there."
)
_known: weakref.WeakKeyDictionary[Client, dict[str, str]] = weakref.WeakKeyDictionary()


def _asker() -> Callable[[], str]:
    """A local function travels as its code, so it can run where lrcore is lacking."""

    def version() -> str:
        try:
            return str(__import__("lrcore").__version__)
        except ImportError:
            return "none"

    return version


def worker_versions(client: Client, workers: Collection[str]) -> set[str]:
    known = _known.setdefault(client, {})
    if unknown := [worker for worker in workers if known.get(worker, "none") == "none"]:
        known |= ask(client, unknown, SECONDS, _asker())
    return {known[worker] for worker in workers if worker in known}


def all_have_answered(client: Client, workers: Collection[str]) -> bool:
    """One that was busy when it was asked must be asked again."""
    return _known.get(client, {}).keys() >= set(workers)


def scheduler_has_lrcore(client: Client) -> bool:
    known = _known.setdefault(client, {})
    if known.get("scheduler", "none") == "none":
        known["scheduler"] = client.run_on_scheduler(_asker())
    return known["scheduler"] != "none"


def version_warnings(versions: set[str]) -> list[str]:
    return [
        "lrcore is not installed on some workers. Install it there."
        if version == "none"
        else f"Some workers run lrcore {version}, not {lrcore.__version__}. Install one version."
        for version in sorted(versions - {lrcore.__version__})
    ]
