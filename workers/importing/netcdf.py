"""Reads NetCDF: classic, CDF-5 and version 4. A variable in a group is named by its path."""

import math
import posixpath
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray

from lrcore.containers.answers import attrs_for
from lrcore.containers.layout import Coordinate
from lrcore.errors import InputError
from workers.errors import Ambiguous, extra
from workers.importing.hdf5 import check_written
from workers.importing.loaded import Loaded, Options, choose, decoded, sliced
from workers.importing.sizes import refuse_cut_short
from workers.storage.decoding import Decoding, decoding_for
from workers.storage.long_arrays import LongArray, Values, box_of, piece_length, pieces_of

warnings.filterwarnings("ignore", r"Variable\(s\) referenced in \w+ not in variables")

# What unwritten cells hold where there is no `_FillValue`. Bytes have no such value to spare.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
LARGEST_MAPPED = 64 << 20
_C_LIBRARY = threading.RLock()  # It is not safe in threads.


@contextmanager
def read_netcdf(path: Path, options: Options) -> Iterator[Loaded]:
    with path.open("rb") as file:
        version = file.read(4)
    with _groups(path, version) as groups:
        arrays = {
            posixpath.join(group, str(name))[1:]: array
            for group, dataset in groups.items()
            for name, array in dataset.data_vars.items()
        }
        loaded = Loaded()
        name = _chosen(arrays, options.only_variable, loaded.warnings)
        array, (group, own_name) = arrays[name], posixpath.split(f"/{name}")
        attrs = _attributes(array.variable)
        if not version.startswith(b"CDF"):
            with extra("h5py").File(path, "r") as file:
                if name in file:
                    check_written(file[name], loaded.warnings)
        loaded.slabs = decoded(sliced(array), _decoding(array.variable), options)
        loaded.length, loaded.dimensions = array.shape[0], tuple(map(str, array.dims))
        loaded.coordinates = _coordinates(array, group, groups)
        loaded.attributes = attrs_for("cleaned", attrs)
        loaded.origin = {"name": own_name, "attrs": groups["/"].attrs | groups[group].attrs}
        yield loaded


@contextmanager
def _groups(path: Path, version: bytes) -> Iterator[dict[str, xarray.Dataset]]:
    """By their paths, with the values as they are stored."""
    opened = partial(
        xarray.open_groups,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        decode_coords="all",
        cache=False,
        create_default_indexes=False,
    )
    with ExitStack() as stack:
        # SciPy maps a file, and all that it has read then counts as the process's memory.
        is_large = path.stat().st_size > LARGEST_MAPPED and find_spec("netCDF4")
        if version == b"CDF\5" or (version.startswith(b"CDF") and is_large):
            stack.enter_context(_C_LIBRARY)
            _check_length(path)
            groups = opened(path, engine="netcdf4")
        elif version.startswith(b"CDF"):
            groups = {"/": xarray.open_dataset(path, engine="scipy", **opened.keywords)}
        else:
            groups = opened(path, engine=extra("h5netcdf").__name__, phony_dims="sort")
        yield {name: stack.enter_context(dataset) for name, dataset in groups.items()}


def _check_length(path: Path) -> None:
    """Past the end of a file the C library reads zeros. Past the end of memory, it fails."""
    dataset = extra("netCDF4").Dataset
    with dataset(path) as file:
        sizes = (math.prod(one.shape) * one.dtype.itemsize for one in file.variables.values())
        refuse_cut_short(path.name, sum(sizes), path.stat().st_size)
    # It reads a header in blocks, so a whole file that is little more than one may not open.
    with suppress(PermissionError), dataset("mapped", memory=np.memmap(path, mode="r")) as file:
        file.set_auto_maskandscale(False)
        for name, one in file.variables.items():
            try:
                one[(slice(-1, None),) * one.ndim or ...]
            except RuntimeError:
                raise InputError(
                    f"{path.name} is cut short within `{name}`. Copy or save it again."
                ) from None


def _chosen(arrays: Mapping[str, xarray.DataArray], wanted: str | None, said: list[str]) -> str:
    """The only matrix at the root goes before those in groups."""
    try:
        return choose(arrays, wanted and wanted.strip("/"))
    except Ambiguous as several:
        at_root = [name for name in several.choices if "/" not in name]
        if wanted or len(at_root) != 1:
            raise
        others = ", ".join([name for name in several.choices if "/" in name][:20])
        said.append(f"`{at_root[0]}` was read. For one in a group, set --variable: {others}.")
        return at_root[0]


def _coordinates(
    array: xarray.DataArray, group: str, groups: Mapping[str, xarray.Dataset]
) -> dict[str, Coordinate]:
    listed = str(array.encoding.get("coordinates", array.attrs.get("coordinates", ""))).split()
    mapping = str(_attributes(array.variable).get("grid_mapping", "")).replace(":", " ").split()
    wanted = [(group, str(name)) for name in (*array.coords, *array.dims, *listed, *mapping)]
    found: dict[str, Coordinate] = {}
    for home, reference in wanted:
        for place in _places(home, reference):
            home, name = posixpath.split(place)
            one = groups[home].variables.get(name) if home in groups else None
            if name in found or one is None:
                continue
            if all(array.sizes.get(dim, size) == size for dim, size in one.sizes.items()):
                values, attrs = _values(one), _attributes(one)
                fill, pieces = _default_fill(one), pieces_of(values)
                if fill and any(fill["_FillValue"] in piece for _, piece in pieces):
                    attrs |= fill
                found[name] = Coordinate(tuple(map(str, one.dims)), values, attrs)
                wanted += [(home, str(attrs["bounds"]))] if "bounds" in attrs else []
    return found


def _values(variable: xarray.Variable) -> Values:
    shape = variable.shape
    if not shape or max(shape) <= piece_length(shape):
        return np.array(variable.values)
    return LongArray(
        lambda run: np.array(variable[box_of(shape, run)].values), shape, variable.dtype
    )


def _places(group: str, reference: str) -> list[str]:
    """A path leads to one place. A bare name is sought in the group, and then in those above."""
    if "/" in reference or group == "/":
        return [posixpath.normpath(posixpath.join(group, reference))]
    return [posixpath.join(group, reference), *_places(posixpath.dirname(group), reference)]


def _attributes(variable: xarray.Variable) -> dict[str, object]:
    """With those that xarray took away because they name other variables."""
    names = {key: variable.encoding.get(key) for key in ("bounds", "grid_mapping")}
    return dict(variable.attrs) | {key: name for key, name in names.items() if name}


def _decoding(variable: xarray.Variable) -> Decoding:
    """By CF, unpacked values have the type of the packing's attributes."""
    attrs = _default_fill(variable) | variable.attrs
    decoding = decoding_for(attrs, variable.dtype)
    packing = (np.asarray(attrs[key]) for key in ("scale_factor", "add_offset") if key in attrs)
    kinds = (one.dtype for one in packing if one.dtype.kind == "f")
    return decoding._replace(dtype=np.result_type(decoding.dtype, *kinds))


def _default_fill(variable: xarray.Variable) -> dict[str, object]:
    fill = DEFAULT_FILLS.get(variable.dtype.str[1:])
    # Read as unsigned, it lies in the middle of the range.
    is_unsigned = str(variable.attrs.get("_Unsigned")).lower() == "true"
    return (
        {}
        if fill is None or is_unsigned or "_FillValue" in variable.attrs
        else {"_FillValue": fill}
    )
