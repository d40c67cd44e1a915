"""Readers for HDF5, and for AnnData, which is built on it."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lrcore.containers.answers import attrs_for
from lrcore.containers.layout import Coordinate, usable_names
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.errors import Forbidden, extra
from workers.importing.loaded import (
    Described,
    Loaded,
    Options,
    choose,
    decoded,
    joined_parts,
    sliced,
)
from workers.importing.sizes import ENTRY_BYTES, refuse_beyond_memory, refuse_nearly_empty
from workers.storage.decoding import decoding_for

if TYPE_CHECKING:
    import h5py

_STRUCTURE = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")
_NO_VALUES = "This is a netCDF dimension but not a netCDF variable"


def refuse_outside_data(path: Path) -> None:
    """An HDF5 file can name other files, anywhere, to be read as parts of it."""
    try:
        import h5py
    except ImportError:
        return
    if not h5py.is_hdf5(path):
        return

    def leaves(name: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return name if isinstance(link, h5py.ExternalLink) else None
        node = file[name]
        return (
            name if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external) else None
        )

    with h5py.File(path, "r") as file:
        if name := file.visititems_links(leaves):
            raise Forbidden(f"`{name}` in {path.name} lies in another file. Save the data in one.")


@contextmanager
def read_hdf5(path: Path, options: Options) -> Iterator[Loaded]:
    with extra("h5py").File(path, "r") as file:
        arrays: dict[str, Any] = {}
        file.visititems(
            lambda name, node: arrays.update({name: node}) if getattr(node, "shape", None) else None
        )
        name = choose(arrays, options.only_variable and options.only_variable.strip("/"))
        stored = arrays[name]
        loaded = Loaded(length=stored.shape[0], origin={"name": name.rpartition("/")[2]})
        check_written(stored, loaded.warnings)
        attrs = _attributes(stored)
        slabs: Iterable[Array] = map(joined_parts, sliced(stored))
        dtype = joined_parts(np.empty(0, stored.dtype)).dtype
        if "MissingValue" in attrs:  # As HDF-EOS has it.
            attrs.setdefault("missing_value", attrs.pop("MissingValue"))
        if "_FillValue" not in attrs and stored.dtype.kind in "iuf" and stored.fillvalue:
            attrs["_FillValue"] = stored.fillvalue
            slabs = _noting_fills(slabs, stored.fillvalue, loaded.warnings)
        loaded.slabs = decoded(slabs, decoding_for(attrs, dtype), options)
        words = {key: value for key, value in attrs.items() if isinstance(value, str)}
        loaded.attributes = attrs_for("cleaned", words)
        _add_scales(stored, loaded)
        yield loaded


def check_written(stored: "h5py.Dataset", warnings: list[str]) -> None:
    """What was never written takes no room in the file, and reads as the fill value."""
    if stored.is_virtual or stored.external or not stored.size:
        return
    if stored.chunks:
        grid = (-(-side // chunk) for side, chunk in zip(stored.shape, stored.chunks, strict=True))
        share = stored.id.get_num_chunks() / math.prod(grid)
        refuse_beyond_memory("A chunk", math.prod(stored.chunks) * stored.dtype.itemsize)
    else:
        share = float(stored.id.get_storage_size() > 0)
    name = f"`{stored.name.strip('/')}`"
    refuse_nearly_empty(name, stored.shape, int(share * stored.size), "Save the part that is.")
    if share < 1 and not stored.fillvalue and "_FillValue" not in stored.attrs:
        warnings.append(
            f"About {1 - share:.0%} of {name} was never written, and was read as zeros. "
            "If those are gaps, give --missing-value=0."
        )


def _attributes(stored: "h5py.Dataset") -> dict[str, object]:
    found = {key: stored.attrs[key] for key in stored.attrs if key not in _STRUCTURE}
    return {
        key: value.decode(errors="replace") if isinstance(value, bytes) else value
        for key, value in found.items()
        if not key.startswith("_Netcdf4") and not isinstance(value, extra("h5py").Empty)
    }


def _noting_fills(slabs: Iterable[Array], fill: float, warnings: list[str]) -> Iterator[Array]:
    """A dataset's own fill value stands in unwritten cells, but could also be a reading."""
    count = 0
    for slab in slabs:
        count += int(np.count_nonzero(slab == fill))
        yield slab
    if count:
        warnings.append(f"{count:,} entries hold the fill value, {fill}, and were taken for gaps.")


def _add_scales(stored: "h5py.Dataset", loaded: Loaded) -> None:
    """Dimension labels name the axes, and dimension scales the positions along them."""
    scales = [axis[0] if len(axis) else None for axis in stored.dims]
    given = [
        axis.label or (scale.name.rpartition("/")[2] if scale else "")
        for axis, scale in zip(stored.dims, scales, strict=True)
    ]
    names = usable_names([name or f"axis_{k}" for k, name in enumerate(given)])
    if not names or not any(given):
        return
    loaded.dimensions = names
    for name, scale, side in zip(names, scales, stored.shape, strict=True):
        if scale and scale.shape == (side,) and _NO_VALUES not in str(scale.attrs.get("NAME")):
            is_text = extra("h5py").check_string_dtype(scale.dtype)
            values = scale.asstr("utf-8", "replace")[:] if is_text else scale[:]
            loaded.coordinates[name] = Coordinate((name,), values, _attributes(scale))


@contextmanager
def read_anndata(path: Path, options: Options) -> Iterator[Loaded]:
    """`X` by default; `raw/X` and `layers/NAME` may be chosen."""
    read = extra("anndata.io").read_elem
    with extra("h5py").File(path, "r") as file:
        layers = [f"layers/{name}" for name in file.get("layers", ())]
        nodes = {name: file[name] for name in ("X", "raw/X", *layers) if name in file}
        described = {
            name: node
            if hasattr(node, "dtype")
            else Described(tuple(node.attrs["shape"]), node["data"].dtype)
            for name, node in nodes.items()
        }
        name = choose(described, options.only_variable or ("X" if "X" in nodes else None))
        frames = {"obs": "obs", "var": "raw/var" if name == "raw/X" else "var"}
        coordinates = {
            dim: Coordinate((dim,), np.asarray(read(file[frame]).index, str), {})
            for dim, frame in frames.items()
        }
        loaded, node = Loaded(dimensions=("obs", "var"), coordinates=coordinates), nodes[name]
        loaded.origin["matrix"] = name
        shape, named = described[name].shape, tuple(len(one.values) for one in coordinates.values())
        if shape != named:
            raise InputError(f"`{name}` is {shape}, but its names are for {named}. Save it again.")
        if hasattr(node, "dtype"):
            check_written(node, loaded.warnings)
            loaded.slabs, loaded.length = sliced(node), len(node)
        else:
            refuse_beyond_memory(
                f"`{name}`, of {node['data'].size:,} entries,", ENTRY_BYTES * node["data"].size
            )
            loaded.matrix, loaded.origin["unstored"] = read(node), "zero"
        yield loaded
