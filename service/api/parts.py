"""The parts of a running service, as its routes are given them."""

from typing import Annotated, NamedTuple

from fastapi import Depends, Request

from service.jobs.cluster_link import ClusterLink
from service.jobs.database import JobStore
from service.jobs.runner import Runner
from service.settings import Settings


class Parts(NamedTuple):
    settings: Settings
    store: JobStore
    link: ClusterLink
    runner: Runner


async def _parts(request: Request) -> Parts:
    parts: Parts = request.app.state.parts
    return parts


Given = Annotated[Parts, Depends(_parts)]
