"""The parts of a running service, as its routes are given them."""

import re
from typing import Annotated, NamedTuple

from fastapi import Depends, Request

from service.jobs.cluster_link import ClusterLink
from service.jobs.database import JobStore
from service.jobs.runner import Runner
from service.settings import PATH_PREFIX, Settings


class Parts(NamedTuple):
    settings: Settings
    store: JobStore
    link: ClusterLink
    runner: Runner
    prefix: str = ""  # Under which a proxy serves it.


async def _parts(request: Request) -> Parts:
    parts: Parts = request.app.state.parts
    forwarded = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    return parts._replace(
        prefix=parts.settings.root_path
        or (forwarded if re.fullmatch(PATH_PREFIX, forwarded) else "")
    )


Given = Annotated[Parts, Depends(_parts)]
