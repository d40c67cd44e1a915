"""The service's connection to its Dask cluster, which it keeps up and keeps watch on."""

import contextlib
import logging
import threading
from urllib.parse import urlsplit

from distributed import Client, LocalCluster

from service.models import ClusterInfo, WorkerInfo
from service.settings import Settings
from workers.clusters.connecting import connect, local_cluster
from workers.clusters.versions import (
    SCHEDULER_LACKS,
    all_have_answered,
    scheduler_has_lrcore,
    version_warnings,
    worker_versions,
)
from workers.clusters.watch import Watch

log = logging.getLogger("lrcore")
HUNG = "has hung, and gets no tasks."
WATCH_SECONDS = 1.0


class ClusterLink:
    def __init__(self, settings: Settings):
        self._settings = settings
        self._cluster: LocalCluster | None = None
        self._closing = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="lrcore-cluster", daemon=True)
        self._watch_on: Watch | None = None
        self.client: Client | None = None
        self.info = ClusterInfo(connected=False, dashboard=settings.dashboard_url)

    def open(self) -> None:
        settings = self._settings
        if not settings.scheduler:
            dashboard = f"127.0.0.1:{settings.dashboard_port}"
            self._cluster = local_cluster(settings.workers, settings.memory_limit, dashboard)
        self._look()
        self._watcher.start()

    def close(self) -> None:
        self._closing.set()
        if self._watcher.is_alive():
            self._watcher.join(10)
        self._drop()
        if self._cluster:
            self._cluster.close()

    def _watch(self) -> None:
        while not self._closing.wait(WATCH_SECONDS):
            self._look()

    def _look(self) -> None:
        try:
            address = self._cluster.scheduler_address if self._cluster else self._settings.scheduler
            client = self.client or connect(str(address), timeout=2)
            self.client = client
            self.info = self._describe(client, str(address))
        except Exception as error:  # However the connection broke, the cure is a new one.
            if self.info.connected or not self.info.warnings:
                log.warning("no scheduler: %s", error or type(error).__name__)
            self._drop()
            warnings = ["The scheduler cannot be reached. Jobs wait until it is back."]
            self.info = ClusterInfo(
                connected=False, dashboard=self.info.dashboard, warnings=warnings
            )

    def _describe(self, client: Client, address: str) -> ClusterInfo:
        self._watch_on = self._watch_on or Watch(client)
        roll, identity = self._watch_on.roll(), self._watch_on.identity
        workers = [
            WorkerInfo(
                address=name, threads=worker["nthreads"], memory_limit=worker["memory_limit"]
            )
            for name, worker in sorted((roll.sound | roll.stuck).items())
        ]
        warnings = self.info.warnings
        changed = workers != self.info.workers or not self.info.connected
        if changed or not all_have_answered(client, roll.sound):
            warnings = version_warnings(worker_versions(client, roll.sound))
            warnings += [] if scheduler_has_lrcore(client) else [SCHEDULER_LACKS]
            for warning in warnings:
                if changed or warning not in self.info.warnings:
                    log.warning(warning)
        port = identity["services"].get("dashboard")
        host = urlsplit("//" + address.rpartition("://")[2]).hostname
        own = port and f"http://{host}:{port}/status"
        dashboard = self._settings.dashboard_url or own or None
        warnings = [one for one in warnings if not one.endswith(HUNG)]
        warnings += [f"The worker {name} {HUNG}" for name in roll.silent]
        return ClusterInfo(connected=True, dashboard=dashboard, workers=workers, warnings=warnings)

    def _drop(self) -> None:
        client, self.client, self._watch_on = self.client, None, None
        if client:
            with contextlib.suppress(Exception):
                client.close(timeout=2)
