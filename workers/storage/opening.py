"""Opens Zarr stores for reading, and finds the array that a job means."""

import os
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import zarr
from zarr.errors import ContainsGroupError, NodeTypeValidationError
from zarr.storage import LocalStore, ZipStore

from lrcore.engine.sources import NUMERIC
from lrcore.errors import InputError
from workers.errors import Ambiguous, Forbidden, NotFound, StorageUnavailable
from workers.storage.bucket_store import zarr_store
from workers.storage.locations import Roots, inside_any, is_remote, is_web
from workers.storage.patience import is_passing, patiently

# Codecs that only transform bytes. Others, such as pickle, can run code.
CODECS = frozenset({
    "adler32", "astype", "bitround", "blosc", "bytes", "bz2", "crc32", "crc32c", "delta",
    "fixedscaleoffset", "fletcher32", "gzip", "jenkins_lookup3", "lz4", "lzma", "packbits",
    "quantize", "sharding_indexed", "shuffle", "transpose", "vlen-utf8", "zlib", "zstd",
})  # fmt: skip
METADATA = ("zarr.json", ".zarray", ".zgroup")
ENTRY_ARRAYS = ("row", "col", "value")
LARGEST_METADATA = 64 << 20

warnings.filterwarnings("ignore", "Numcodecs codecs are not in the Zarr version 3")
warnings.filterwarnings("ignore", "Object at .* is not recognized as a component of a Zarr")
warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")


class GuardedStore(LocalStore):
    """A folder whose files may not be links to anywhere outside the roots."""

    roots: Roots = None

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        path = os.path.realpath(self.root / key)
        if self.roots is not None and not inside_any(path, self.roots):
            raise Forbidden(
                f"{key} in {self.root} is a link that leaves the data root. Copy it in."
            )
        metadata = os.path.basename(key) in (*METADATA, ".zattrs") and os.path.isfile(path)
        if metadata and os.path.getsize(path) > LARGEST_METADATA:
            raise InputError(f"{key} in {self.root} is too large for metadata. Check the store.")
        return await super().get(key, *args, **kwargs)


def open_node(location: str, roots: Roots, path: str = "") -> Any:
    """The array or group at a location, or at `path` within it."""
    return patiently(_open_node, location, roots, path)


def _open_node(location: str, roots: Roots, path: str) -> Any:
    try:
        store, prefix = _store(location, roots)
        where: dict[str, Any] = {"store": store, "path": f"{prefix}/{path}".strip("/"), "mode": "r"}
        # Consolidated metadata can be stale, so it serves only to list what HTTP cannot.
        if is_web(location):
            from workers.storage.web import first_found

            node = first_found(partial(_either, None, zarr_format=n, **where) for n in (3, 2))
        else:
            node = _either(False, **where)
    except InputError:
        raise
    except FileNotFoundError:
        what = f"no {path!r} in {location}" if path else f"no Zarr store or file at {location}"
        raise NotFound(f"There is {what}. Check the name; `lrcore convert` makes stores.") from None
    except Exception as error:  # Zarr reports broken metadata with errors of every kind.
        if is_passing(error):
            raise
        raise InputError(
            f"{location} cannot be opened as Zarr ({type(error).__name__}: {error}). "
            "Check that the store is whole and readable."
        ) from error
    if isinstance(node, zarr.Array):
        _check_codecs(node, location)
    return node


def _either(consolidated: bool | None, **where: Any) -> Any:
    try:
        return zarr.open_array(**where)
    except (FileNotFoundError, NodeTypeValidationError, ContainsGroupError):
        return zarr.open_group(**where, use_consolidated=consolidated)


def _store(location: str, roots: Roots) -> tuple[Any, str]:
    if is_remote(location) and location.endswith(".zip"):
        raise InputError("A zipped store must be local. Fetch it, or unpack it into the bucket.")
    if is_web(location):
        from workers.storage.web import WebStore

        return WebStore(location, roots), ""
    if is_remote(location):
        return zarr_store(location, read_only=True), ""
    if os.path.isdir(location):
        store = GuardedStore(location, read_only=True)
        store.roots = roots
        return store, ""
    if not os.path.exists(location):
        raise FileNotFoundError(location)
    if not (os.path.isfile(location) and zipfile.is_zipfile(location)):
        raise InputError(f"{location} is not a Zarr store. Make one from it with `lrcore convert`.")
    with zipfile.ZipFile(location) as archive:
        marks = [name for name in archive.namelist() if os.path.basename(name) in METADATA]
    if not marks:
        raise FileNotFoundError(location)
    return ZipStore(location, mode="r"), os.path.dirname(min(marks, key=lambda n: n.count("/")))


def _check_codecs(array: zarr.Array, location: str) -> None:
    metadata = array.metadata.to_dict()
    for name in _codec_names([metadata.get(key) for key in ("codecs", "filters", "compressor")]):
        if name.removeprefix("numcodecs.") not in CODECS:
            raise Forbidden(
                f"{location} uses the codec {name!r}, which is not allowed. "
                "Save it again with zstd or blosc."
            )


def _codec_names(part: object) -> Iterator[str]:
    if isinstance(part, list | tuple):
        for item in part:
            yield from _codec_names(item)
    elif isinstance(part, dict):
        yield str(part.get("id") or part.get("name"))
        inner = part.get("configuration") or {}
        yield from _codec_names([inner.get("codecs"), inner.get("index_codecs")])
    elif part is not None:
        yield str(getattr(part, "codec_id", part))


def holds_entries(node: zarr.Array | zarr.Group) -> bool:
    return isinstance(node, zarr.Group) and patiently(
        lambda: all(name in node for name in ENTRY_ARRAYS)
    )


def dimension_names(array: zarr.Array) -> tuple[str | None, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if isinstance(names, list | tuple) and len(names) == array.ndim:
        return tuple(name if isinstance(name, str) and name else None for name in names)
    return (None,) * array.ndim


def find_variable(location: str, roots: Roots, variable: str | None) -> str:
    """The path of the data within the store: `variable`, or the only thing that it could be."""
    root = open_node(location, roots)
    if variable is not None and {"", ".", ".."} & set(variable.replace("\\", "/").split("/")):
        raise Forbidden(f"The variable {variable!r} is not a plain name. Give one such as 'a/b'.")
    if isinstance(root, zarr.Array):
        if variable:
            raise InputError(f"{location} is a single array. Leave `variable` out.")
        return ""
    try:
        node = open_node(location, roots, variable) if variable else root
    except NotFound:
        choices = ", ".join(_data_arrays(root)) or "none"
        raise NotFound(f"There is no {variable!r} in {location}. It holds: {choices}.") from None
    if isinstance(node, zarr.Array) or holds_entries(node):
        return variable or ""
    prefix = f"{variable}/" if variable else ""
    scales = multiscales(node)
    if scales and (finest := str(scales["datasets"][0]["path"])) in node:
        return prefix + finest
    found = _data_arrays(node)
    if len(found) == 1:
        return prefix + found[0]
    if not found:
        raise InputError(f"{location} holds no numeric array of two or more dimensions. Add one.")
    choices = ", ".join(prefix + name for name in found[:40])
    raise Ambiguous(
        f"{location} holds several arrays. Set `variable` to one of: {choices}; "
        "or to several, to decompose them together.",
        [prefix + name for name in found],
    )


def multiscales(group: zarr.Group) -> dict[str, Any] | None:
    """An OME-Zarr image's description of itself."""
    try:
        attrs: dict[str, Any] = group.attrs.asdict()
        scales: dict[str, Any] = attrs.get("ome", attrs)["multiscales"][0]
        return scales if scales["datasets"][0]["path"] is not None else None
    except (KeyError, IndexError, TypeError):
        return None


def _data_arrays(group: zarr.Group) -> list[str]:
    try:
        members = patiently(lambda: dict(group.members(max_depth=3)))
    except (InputError, StorageUnavailable):
        raise
    except Exception as error:
        raise InputError(
            f"The group's members cannot be listed ({error}). Set `variable`."
        ) from error
    arrays = {name: node for name, node in members.items() if isinstance(node, zarr.Array)}
    nodes: list[zarr.Array | zarr.Group] = [group, *arrays.values()]
    helpers = " ".join(
        str(node.attrs.get(key, "")) for node in nodes for key in ("coordinates", "bounds")
    ).split()
    return sorted(
        name
        for name, array in arrays.items()
        if array.ndim >= 2 and array.dtype.kind in NUMERIC and name.split("/")[-1] not in helpers
    )
