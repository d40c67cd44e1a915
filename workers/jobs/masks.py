"""Tells a mask that is a variable of the input from one that is a store of its own."""

import contextlib
import re

from lrcore.errors import InputError
from workers.errors import Ambiguous, NotFound
from workers.importing.formats import is_zarr, kind_of, needs_converting
from workers.importing.loaded import Options
from workers.importing.own_mask import beside_mask, no_such_mask
from workers.jobs.spec import Spec
from workers.storage import locations
from workers.storage.locations import Roots
from workers.storage.opening import find_variable


def with_own_mask(spec: Spec, data: str, options: Options, roots: Roots) -> tuple[Spec, str | None]:
    """The job, with the location of its mask; or with none, and the variable for the conversion."""
    if not spec.mask or not (is_zarr(data) or kind_of(data) in ("array", "netcdf")):
        return spec, None
    name = re.sub(f"^{re.escape(spec.input.rstrip('/'))}[/:]", "", spec.mask)
    if name == spec.mask and _is_a_store(name, roots):
        return spec, None
    name = name.strip("/")
    if needs_converting(data, options) or data.lower().endswith(".zip"):
        return spec.model_copy(update={"mask": None}), name
    try:
        find_variable(data, roots, name)
    except InputError:
        find_variable(data, roots, options.only_variable)  # The input's own fault comes first.
        raise NotFound(no_such_mask(spec.mask)) from None
    fields = {"mask": f"{data}/{name}"}
    try:
        find_variable(data, roots, options.only_variable)
    except Ambiguous as several:
        fields["variable"] = beside_mask(several, name, spec.variable)
    return spec.model_copy(update=fields), None


def _is_a_store(mask: str, roots: Roots) -> bool:
    """What may not be looked at is left to be refused as a location."""
    with contextlib.suppress(InputError):
        return locations.is_remote(mask) or locations.exists(locations.resolve(mask, roots))
    return True
