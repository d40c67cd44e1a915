"""Reads Zarr stores and files over HTTP. Redirects are followed within the allowed prefixes."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar
from urllib.parse import quote, urlsplit

import httpx
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from lrcore.errors import InputError
from workers.errors import Forbidden
from workers.storage import locations
from workers.storage.locations import Roots

T = TypeVar("T")
MOST_REDIRECTS = 5
_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


@functools.cache
def _client(direct: bool) -> httpx.Client:
    """With a transport of its own, a client ignores the environment's proxy."""
    transport = httpx.HTTPTransport() if direct else None
    return httpx.Client(transport=transport, timeout=60, headers={"Accept-Encoding": "identity"})


@contextlib.contextmanager
def request(
    method: str, url: str, roots: Roots, headers: dict[str, str] | None = None
) -> Iterator[httpx.Response]:
    first = url
    for _ in range(MOST_REDIRECTS + 1):
        client = _client(locations.is_loopback(urlsplit(url).hostname or ""))
        with client.stream(method, url, headers=headers) as response:
            if not response.next_request:
                _check(response, first)
                yield response
                return
            url = str(response.next_request.url)
        try:
            if not locations.is_web(locations.resolve(url.partition("?")[0], roots)):
                raise Forbidden
        except InputError:
            raise Forbidden(
                f"{first} redirects to a place that is not allowed. Add it with --allow."
            ) from None
    raise InputError(f"{first} redirects too often. Check the address.")


def _check(response: httpx.Response, url: str) -> None:
    status = response.status_code
    # A bucket that may not be listed answers 403 for what it lacks, and some servers answer 400.
    # For a chunk that is too risky.
    if status in (404, 410) or (status in (400, 403) and url.endswith(_METADATA)):
        raise FileNotFoundError(url)
    if status in (401, 403):
        raise PermissionError(f"{url} answers {status}")
    if status >= 500 or status in (408, 429):
        response.raise_for_status()
    if status >= 300:
        raise InputError(f"{url} answers {status}. Check the address.")


def download(url: str, roots: Roots, path: str) -> None:
    with request("GET", url, roots) as response, open(path, "wb") as file:
        file.writelines(response.iter_bytes())


def first_found(guesses: Iterable[Callable[[], T]]) -> T:
    """A status speaks only of the URL that was asked for, so one guess's fault does not stop the
    next. It is raised if no guess is right, since what it hid may be there."""
    faults: list[Exception] = []
    for guess in guesses:
        try:
            return guess()
        except FileNotFoundError:
            continue
        except httpx.HTTPStatusError as fault:
            faults.append(fault)
    raise faults[0] if faults else FileNotFoundError()


def validators(location: str, roots: Roots, is_file: bool) -> str:
    """What the server says of a file's version; for a store, of its metadata's."""

    def ask(url: str) -> str:
        with request("GET", url, roots) as found:
            names = ("etag", "last-modified", "content-length")
            return str([found.headers.get(name) for name in names])

    below = () if is_file else ("zarr.json", ".zarray", ".zgroup")
    urls = [f"{location}/{name}" for name in below] or [location]
    with contextlib.suppress(FileNotFoundError, PermissionError):
        return first_found(functools.partial(ask, url) for url in urls)
    return ""


class WebStore(Store):
    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, url: str, roots: Roots):
        super().__init__(read_only=True)
        self.url, self.roots = url, roots

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WebStore) and other.url == self.url

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await asyncio.to_thread(self._fetch, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    def _fetch(self, key: str, wanted: ByteRequest | None) -> bytes | None:
        span, part = None, slice(None)
        if isinstance(wanted, RangeByteRequest):
            span, part = f"{wanted.start}-{wanted.end - 1}", slice(wanted.start, wanted.end)
        elif isinstance(wanted, OffsetByteRequest):
            span, part = f"{wanted.offset}-", slice(wanted.offset, None)
        elif wanted:
            span, part = f"-{wanted.suffix}", slice(-wanted.suffix, None)
        headers = {"Range": f"bytes={span}"} if span else None
        with (
            contextlib.suppress(FileNotFoundError),
            request("GET", f"{self.url}/{quote(key)}", self.roots, headers) as found,
        ):
            # A server may ignore the range.
            return found.read() if found.status_code == 206 else found.read()[part]
        return None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._fetch, key, None) is not None

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("a store behind HTTP can be neither listed nor written")

    set = delete = list = list_prefix = list_dir = _refuse
