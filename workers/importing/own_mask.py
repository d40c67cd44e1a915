"""A mask that is another variable of the input's own file."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import numpy as np

from lrcore.containers.unpacking import as_mask
from lrcore.engine.blocks import Array
from lrcore.engine.sources import working_dtype
from lrcore.errors import InputError
from workers.errors import Ambiguous, NotFound
from workers.importing.loaded import Loaded, Options, bands
from workers.importing.sizes import sides

Read = Callable[[Options], AbstractContextManager[Loaded]]


@contextmanager
def read_masked(read: Read, name: str, options: Options) -> Iterator[Loaded]:
    with ExitStack() as stack:
        try:
            data = stack.enter_context(read(options))
        except Ambiguous as several:
            only = beside_mask(several, name, options.variable)
            data = stack.enter_context(read(options._replace(variable=only)))
        if one := data.coordinates.get(name):
            mask = Loaded([np.asarray(one.values)], len(one.values), one.dims)
        else:
            try:
                mask = stack.enter_context(
                    read(options._replace(variable=name, missing_value=None))
                )
            except (Ambiguous, NotFound):
                raise NotFound(no_such_mask(name)) from None
        if not (data.length and mask.length):
            raise InputError("Sparse data says itself what is observed. Leave `mask` out.")
        data.slabs, data.origin["mask"] = _masked(data, iter(data.slabs), mask, name), name
        yield data


def no_such_mask(name: str) -> str:
    return f"The mask {name!r} is neither a Zarr array nor a variable of the input. Check the name."


def beside_mask(several: Ambiguous, mask: str, variable: object) -> str:
    """The one array that there is besides the mask."""
    others = [name for name in several.choices if name != mask]
    if variable or len(others) != 1:
        raise several
    return others[0]


def _masked(data: Loaded, slabs: Iterator[Array], mask: Loaded, name: str) -> Iterator[Array]:
    """A mask with fewer axes, such as one of the land, holds all along the others."""
    flags = iter(mask.slabs)
    first, first_flags = next(slabs), next(flags)
    slabs, flags = itertools.chain([first], slabs), itertools.chain([first_flags], flags)
    shape, own = (data.length or 0, *first.shape[1:]), (mask.length or 0, *first_flags.shape[1:])
    axes = list(range(len(shape)))[-len(own) :]
    if data.dimensions and mask.dimensions and set(mask.dimensions) <= set(data.dimensions):
        axes = list(map(data.dimensions.index, mask.dimensions))
    if tuple(shape[axis] for axis in axes) != own:
        raise InputError(
            f"The mask `{name}` is {sides(own)}, and the data is {sides(shape)}. "
            "Give one with the data's axes, or with some of them."
        )
    lacking = tuple(set(range(len(shape))) - set(axes))

    def aligned(values: Array) -> Array:
        observed = as_mask(np.nan_to_num(values), values.shape)
        return np.expand_dims(observed.transpose(np.argsort(axes)), lacking)

    pieces: Iterator[Array]
    if axes[0] == 0:
        pieces = map(aligned, bands(flags, len(first)))
    elif 0 in axes:
        pieces = bands([aligned(np.concatenate(list(flags)))], len(first))
    else:
        pieces = itertools.repeat(aligned(np.concatenate(list(flags))))
    for slab, observed in zip(bands(slabs, len(first)), pieces, strict=False):
        yield np.where(observed, slab.astype(working_dtype(slab.dtype), copy=False), np.nan)
