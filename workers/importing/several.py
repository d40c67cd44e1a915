"""Reads several variables of a file, or of a Zarr group, as one array."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from lrcore.containers.answers import attrs_for
from lrcore.containers.layout import Layout
from lrcore.containers.variables import are_alike, join, sample_dims, stacked_layout
from lrcore.engine.blocks import Array, cut
from lrcore.engine.sources import working_dtype
from lrcore.errors import InputError
from workers.importing.loaded import SLAB_ENTRIES, Loaded, Options, bands
from workers.storage.coordinates import raw_of
from workers.storage.inputs import Selection, describe_origin, layout_of, open_input
from workers.storage.locations import Roots
from workers.storage.small_arrays import portable


@contextmanager
def read_several(
    read: Callable[[Options], AbstractContextManager[Loaded]], options: Options
) -> Iterator[Loaded]:
    with ExitStack() as stack:
        names = options.variables
        each = [stack.enter_context(read(options._replace(variable=name))) for name in names]
        if not all(one.dimensions for one in each):  # Then only their sizes can match the axes.
            each = [replace(one, dimensions=None, coordinates={}) for one in each]
        layouts, streams = zip(*map(_begun, names, each), strict=True)
        samples = sample_dims([one.dims for one in layouts], options.sample_axis)
        layout = stacked_layout(dict(zip(names, layouts, strict=True)), samples)
        if not are_alike(layout.variables) and any(one.dims[0] != samples[0] for one in layouts):
            raise InputError(
                f"Variables with different axes must each begin with `{samples[0]}`. "
                "Open them with xarray, and give that Dataset to `workers.decompose`."
            )
        step = max(SLAB_ENTRIES // math.prod(layout.shape[1:]), 1)
        warnings: list[str] = []

        def slabs() -> Iterator[Array]:
            for parts in zip(*(bands(one, step) for one in streams), strict=True):
                yield join(layout, parts)
            warnings.extend(warning for one in each for warning in one.warnings)

        origin = {"attrs": each[0].origin.get("attrs", {})} | described(layout)
        yield Loaded(
            slabs(),
            layout.shape[0],
            layout.names,
            dict(layout.coordinates),
            layout.attrs,
            origin=origin,
            warnings=warnings,
        )


def described(layout: Layout) -> dict[str, Any]:
    """What a stored array must say of the variables in it."""
    variables = [
        one._replace(attrs=portable(attrs_for("cleaned", one.attrs))) for one in layout.variables
    ]
    return {"variables": variables, "sample_axis": list(layout.sample_axes)} if variables else {}


def _begun(name: str, loaded: Loaded) -> tuple[Layout, Iterator[Array]]:
    if not loaded.length:
        raise InputError(f"`{name}` cannot be joined to other variables. Give one `variable`.")
    slabs = iter(loaded.slabs)
    first = next(slabs)
    shape = (loaded.length, *first.shape[1:])
    # Unnamed axes are taken to be the same where their sizes are.
    names = loaded.dimensions or (
        "sample",
        *(f"axis_{k}_of_{n}" for k, n in enumerate(shape[1:], 1)),
    )
    dtype = working_dtype(first.dtype)
    layout = Layout(shape, (0,), names, loaded.coordinates, attrs_for("cleaned", loaded.attributes))
    return layout, (slab.astype(dtype, copy=False) for slab in itertools.chain([first], slabs))


@contextmanager
def read_zarr(location: str, roots: Roots, options: Options) -> Iterator[Loaded]:
    source = open_input(location, roots, Selection(options.only_variable))
    if source.stored_entries:
        raise InputError(
            "A sparse matrix cannot be joined to other variables. Give one `variable`."
        )
    layout, (height, width) = layout_of(source), source.shape
    slabs = (
        source.read(rows, slice(0, width)).reshape(-1, *layout.features)
        for rows in cut(height, max(4 * SLAB_ENTRIES // width, 1))
    )
    yield Loaded(
        slabs,
        height,
        layout.names,
        dict(raw_of(layout.coordinates)),
        attrs_for("cleaned", layout.attrs),
        origin=describe_origin(source),
    )
