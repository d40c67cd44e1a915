"""Writers for NumPy, TIFF and NetCDF files."""

import json
from typing import IO, Any

import numpy as np

from lrcore.containers.answers import attrs_for
from lrcore.containers.layout import Variable, free_name
from lrcore.containers.variables import split
from workers.errors import extra
from workers.exporting.part import Part
from workers.storage.coordinates import raw_of


def write_npy(part: Part, path: str) -> None:
    header = {"descr": part.dtype.str, "fortran_order": False, "shape": part.layout.shape}
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        _append(part, file, part.dtype)


def write_tiff(part: Part, path: str) -> None:
    shape, dtype = part.layout.shape, np.dtype(np.uint8) if part.dtype == bool else part.dtype
    colour = len(shape) > 3 and shape[-1] == 3
    start, _ = extra("tifffile").imwrite(
        path, shape=shape, dtype=dtype, photometric="rgb" if colour else "minisblack",
        bigtiff=np.prod(shape) * dtype.itemsize > 2**31, returnoffset=True,
    )  # fmt: skip
    with open(path, "r+b") as file:
        file.seek(start)
        _append(part, file, dtype)


def _append(part: Part, file: IO[bytes], dtype: np.dtype[Any]) -> None:
    for _, slab in part.slabs():
        scaled = slab * np.uint8(255) if slab.dtype != dtype else slab  # A mask, as a picture.
        file.write(np.ascontiguousarray(scaled).data)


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
            values = one.values.astype(object) if text else _numeric(one.values)
            kind = extra("h5py").string_dtype() if text else values.dtype
            made = file.create_variable(
                name, one.dims, kind, data=values, fillvalue=one.attrs.get("_FillValue")
            )
            made.attrs.update(_plain(one.attrs))
        targets = {one.name: _create(file, one, coordinates, part) for one in variables}
        for rows, slab in part.slabs():
            pieces = split(layout, slab) if layout.variables else {only.name: slab}
            for name, target in targets.items():
                where = (
                    rows if dim == layout.dims[0] else slice(None) for dim in target.dimensions
                )
                target[tuple(where)] = _numeric(pieces[name])


def _create(file: Any, variable: Variable, coordinates: Any, part: Part) -> Any:
    masks = part.dtype == bool
    made = file.create_variable(
        variable.name,
        variable.dims,
        np.int8 if masks else part.dtype,
        fillvalue=None if masks else np.nan,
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
