"""Readers for HDF5, and for NetCDF and AnnData, which are built on it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lrcore.containers.answers import attrs_for
from lrcore.containers.layout import Coordinate
from workers.errors import Forbidden, extra
from workers.importing.loaded import Described, Loaded, Options, choose, sliced

warnings.filterwarnings("ignore", r"Variable\(s\) referenced in \w+ not in variables")

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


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
        packing = {
            key: np.ravel(stored.attrs[key]).tolist() for key in _PACKING if key in stored.attrs
        }
        markers = packing.pop("_FillValue", []) + packing.get("missing_value", [])
        packing["missing_value"] = [marker for marker in markers if marker == marker]
        words = {
            key: value.decode(errors="replace") if isinstance(value, bytes) else value
            for key, value in stored.attrs.items()
            if isinstance(value, str | bytes) and key not in ("CLASS", "NAME")
        }
        attributes = attrs_for("cleaned", words) | {k: v for k, v in packing.items() if v}
        origin = {"name": name.rpartition("/")[2]}
        yield Loaded(sliced(stored), stored.shape[0], attributes=attributes, origin=origin)


@contextmanager
def read_netcdf(path: Path, options: Options) -> Iterator[Loaded]:
    import xarray

    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    engine = "scipy" if classic else extra("h5netcdf").__name__
    settings: dict[str, Any] = {
        "decode_times": False, "decode_timedelta": False, "decode_coords": "all", "cache": False,
    }  # fmt: skip
    with xarray.open_dataset(path, engine=engine, **settings) as dataset:
        arrays = {str(name): array for name, array in dataset.data_vars.items()}
        name = choose(arrays, options.only_variable)
        array = arrays[name]
        bounds = [
            one.encoding["bounds"] for one in array.coords.values() if "bounds" in one.encoding
        ]
        coordinates = {
            str(key): Coordinate(tuple(map(str, one.dims)), np.array(one.values), _linked(one))
            for key in (*array.coords, *bounds)
            if (one := dataset.variables.get(key)) is not None
        }
        yield Loaded(
            sliced(array), array.shape[0], tuple(map(str, array.dims)), coordinates,
            attrs_for("cleaned", _linked(array)), origin={"name": name, "attrs": dataset.attrs},
        )  # fmt: skip


def _linked(variable: Any) -> dict[str, Any]:
    """Its attributes, with those that xarray took away because they name other variables."""
    names = {key: variable.encoding.get(key) for key in ("bounds", "grid_mapping")}
    return dict(variable.attrs) | {key: name for key, name in names.items() if name}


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
        if hasattr(node, "dtype"):
            loaded.slabs, loaded.length = sliced(node), len(node)
        else:
            loaded.matrix, loaded.origin = read(node), {"unstored": "zero"}
        yield loaded
