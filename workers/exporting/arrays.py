"""Writers for NumPy, TIFF and NetCDF files."""

import json
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from lrcore.containers.answers import attrs_for
from lrcore.containers.layout import Layout, Variable, free_name
from lrcore.containers.variables import are_alike
from lrcore.engine.blocks import Array
from workers.errors import extra
from workers.exporting.part import Part, write_box
from workers.storage.coordinates import raw_of
from workers.storage.long_arrays import pieces_of
from workers.storage.unfolding import Box, boxes


def write_npy(part: Part, path: str) -> None:
    header = {"descr": part.dtype.str, "fortran_order": False, "shape": part.layout.shape}
    with open(path, "w+b") as file:
        np.lib.format.write_array_header_1_0(file, header)
        _append(part, file, part.dtype)


def write_tiff(part: Part, path: str) -> None:
    shape, dtype = part.layout.shape, np.dtype(np.uint8) if part.dtype == bool else part.dtype
    colour = len(shape) > 3 and shape[-1] == 3
    start, _ = extra("tifffile").imwrite(
        path,
        shape=shape,
        dtype=dtype,
        photometric="rgb" if colour else "minisblack",
        bigtiff=np.prod(shape) * dtype.itemsize > 2**31,
        returnoffset=True,
    )
    with open(path, "r+b") as file:
        file.seek(start)
        _append(part, file, dtype)


def _append(part: Part, file: IO[bytes], dtype: np.dtype) -> None:
    start = file.tell()
    for box, values in part.boxes():
        scaled = values * np.uint8(255) if values.dtype != dtype else values  # A mask's picture.
        write_box(file, start, part.layout.shape, box, scaled)


def write_netcdf(part: Part, path: str) -> None:
    layout = part.layout
    coordinates = raw_of(layout.coordinates)
    name = part.origin.get("name") if part.name == "cleaned" else None
    only = Variable(
        free_name(name or part.name, {*coordinates, *layout.dims}),
        layout.dims,
        layout.shape,
        layout.attrs,
    )
    variables = layout.variables or (only,)
    sizes = {dim: n for one in variables for dim, n in zip(one.dims, one.shape, strict=True)}
    # Those of the axis along which several variables were joined have no place here.
    joined = set(layout.dims) - set(sizes)
    coordinates = {name: one for name, one in coordinates.items() if not joined & set(one.dims)}
    with extra("h5netcdf").File(path, "w") as file:
        for one in coordinates.values():
            sizes |= dict(zip(one.dims, one.values.shape, strict=True))
        file.dimensions = sizes
        file.attrs.update(_plain(part.origin.get("attrs", {})))
        for name, one in coordinates.items():
            text = one.values.dtype.kind in "TUO"
            kind = (
                extra("h5py").string_dtype()
                if text
                else _numeric(np.empty(0, one.values.dtype)).dtype
            )
            made = file.create_variable(name, one.dims, kind, fillvalue=one.attrs.get("_FillValue"))
            for box, values in pieces_of(one.values):
                made[box] = values.astype(object) if text else _numeric(values)
            made.attrs.update(_plain(one.attrs))
        targets = {one.name: _create(file, one, coordinates, part) for one in variables}
        for box, values in part.boxes():
            for name, where, own in _by_variable(layout, variables, box, values):
                targets[name][where] = _numeric(own)


def _by_variable(
    layout: Layout, variables: tuple[Variable, ...], box: Box, values: Array
) -> Iterator[tuple[str, Box, Array]]:
    """Where a box of the joined array lies in each of the variables."""
    if layout.dims == variables[0].dims:
        yield variables[0].name, box, values
    elif are_alike(variables):
        for number, one in enumerate(variables[box[-1]]):
            yield one.name, box[:-1], values[..., number]
    else:
        samples, (first, last) = layout.dims[:-1], (box[-1].start, box[-1].stop)
        for one in variables:
            sides = {
                dim: n for dim, n in zip(one.dims, one.shape, strict=True) if dim not in samples
            }
            order, size = list(map([*samples, *sides].index, one.dims)), math.prod(sides.values())
            for inner in boxes(max(first, 0), min(last, size), tuple(sides.values())):
                shape, where = [run.stop - run.start for run in inner], (*box[:-1], *inner)
                own, values = np.split(values, [math.prod(shape)], axis=-1)
                own = own.reshape(*own.shape[:-1], *shape).transpose(order)
                yield one.name, tuple(where[axis] for axis in order), own
            first, last = first - size, last - size


def _create(file: Any, variable: Variable, coordinates: Any, part: Part) -> Any:
    masks = part.dtype == bool
    made = file.create_variable(
        variable.name,
        variable.dims,
        np.int8 if masks else part.dtype,
        fillvalue=np.nan if part.dtype.kind == "f" else None,
    )
    attrs = attrs_for(part.name, variable.attrs) | ({"dtype": "bool"} if masks else {})
    others = [
        name
        for name, one in coordinates.items()
        if name not in variable.dims and set(one.dims) <= set(variable.dims)
    ]
    made.attrs.update(_plain(attrs) | ({"coordinates": " ".join(others)} if others else {}))
    return made


def _numeric(values: Any) -> Any:
    return values.astype(np.int8) if values.dtype == bool else values


def _plain(attrs: dict[str, Any]) -> dict[str, Any]:
    """NetCDF's attributes are text, numbers and lists of numbers."""
    found = {}
    for name, value in attrs.items():
        numbers = value if isinstance(value, list) and value else [value]
        is_numeric = all(type(one) in (int, float) for one in numbers)
        if (value is not None and not name.startswith("_")) or name == "_Unsigned":
            found[name] = value if is_numeric or isinstance(value, str) else json.dumps(value)
    return found
