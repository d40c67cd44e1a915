"""The routes that list the data root and add to it."""

import os
from typing import Annotated, Any, Literal
from urllib.parse import quote, urlencode

from fastapi import APIRouter, Query, Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from lrcore.errors import InputError
from service.api.data_root import DataRoot
from service.api.parts import Given, Parts
from service.models import File, FilePage
from service.page.samples import SAMPLES
from service.problems import Refusal
from workers.importing.contents import contents_of
from workers.importing.formats import is_zarr
from workers.storage import locations

router = APIRouter()
LOOKING_SECONDS = 20
_BYTES = {
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
}


@router.get("/files", summary="What lies in a folder of the data root")
def list_files(
    parts: Given,
    folder: Annotated[str, Query(description="From the data root.")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 200,
    after: Annotated[str, Query(description="Set by `next`.")] = "",
) -> FilePage:
    files, following = DataRoot(parts.settings).listing(folder, after, limit + 1), None
    if len(files) > limit:
        query = {"folder": folder, "limit": limit, "after": files[limit - 1].name}
        following = f"{parts.prefix}/v1/files?{urlencode(query)}"
    return FilePage(
        files=files[:limit], next=following, max_upload_bytes=parts.settings.max_upload_bytes
    )


@router.put(
    "/files/{name:path}",
    status_code=201,
    summary="Upload a file; it never replaces one",
    openapi_extra={"requestBody": _BYTES},
)
async def upload(parts: Given, name: str, request: Request, response: Response) -> File:
    """The body is the file itself. It appears whole, or not at all."""
    root, most, size = DataRoot(parts.settings), parts.settings.max_upload_bytes, 0
    too_large = Refusal(
        413,
        f"Uploads may have {most:,} bytes. Copy the file into the data root instead.",
        {"Connection": "close"},
    )
    if not most or int(request.headers.get("content-length", 0)) > most:
        raise too_large
    location = await run_in_threadpool(root.vacancy, name, _claimed(parts))
    with root.arriving() as file:
        try:
            async for piece in request.stream():
                if (size := size + len(piece)) > most:
                    raise too_large
                await run_in_threadpool(file.write, piece)
        except ClientDisconnect:
            raise Refusal(400, "The upload was cut short. Send it again.") from None
        await run_in_threadpool(root.publish, file, location)
    response.headers["Location"] = f"{parts.prefix}/v1/files/{quote(name)}"
    return await run_in_threadpool(root.describe, name)


@router.get(
    "/files/{name:path}", summary="What the web page offers for an input; its form may change"
)
def look_into(parts: Given, name: str, variable: str | None = None) -> dict[str, Any]:
    root, roots = DataRoot(parts.settings), parts.settings.roots
    if not locations.exists(location := root.place(name)):
        raise Refusal(404, f"There is no {name!r} in the data root. Check the name.")
    stem = os.path.splitext(name.rstrip("/"))[0][:150] or "data"
    found = root.describe(name).model_dump()
    found["output"] = root.free_name(f"{stem}-result", ".zarr", _claimed(parts))
    try:
        if is_zarr(location):
            return found | contents_of(location, roots, variable)
        # Other files may have to be read whole, which is a worker's business.
        if (client := parts.link.client) and parts.link.info.workers:
            future = client.submit(contents_of, location, roots, variable, pure=False, priority=20)
            return dict(found | future.result(LOOKING_SECONDS))
    except InputError as error:
        return found | {"problem": str(error)}
    except Exception:  # The cluster is busy or gone. The job itself will say what is wrong.
        return found
    return found


@router.post("/samples/{kind}", summary="Put generated data in the data root, to try things on")
def make_sample(parts: Given, kind: Literal["table", "grid", "video"]) -> File:
    root, (name, make) = DataRoot(parts.settings), SAMPLES[kind]
    if not locations.exists(root.place(name)):
        with root.arriving() as file:
            make(file)
            root.publish(file, root.vacancy(name, _claimed(parts)))
    return root.describe(name)


def _claimed(parts: Parts) -> set[str]:
    return {record.output for record in parts.store.live()}
