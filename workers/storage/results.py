"""The stored result: its format, and reading one back."""

import json
import os
from typing import Any

import numpy as np

from lrcore.errors import InputError
from lrcore.solver.decomposition import Subspace, basis_of
from lrcore.solver.small_parts import FORMAT_VERSION
from workers.errors import Conflict
from workers.storage import locations
from workers.storage.locations import Roots
from workers.storage.opening import LARGEST_METADATA, open_node

ATTRIBUTE = "lrcore"
DETAILS = "lrcore_details"  # The subgroup from which cleaned values and anomalies are worked out.
KEPT_INPUT = f"{DETAILS}/input"


def describe(location: str) -> dict[str, Any] | None:
    """The `lrcore` attribute, if a result lies at the location."""
    try:
        with locations.filesystem(location).open(f"{location}/zarr.json", "rb") as file:
            found = json.loads(file.read(LARGEST_METADATA))["attributes"][ATTRIBUTE]
        version = int(found["format_version"])
    except (
        FileNotFoundError,
        NotADirectoryError,
        IsADirectoryError,
        ValueError,
        KeyError,
        TypeError,
    ):
        return None
    if version > FORMAT_VERSION:
        raise Conflict(
            f"The result at {location} has format {version}, and this lrcore reads up to "
            f"{FORMAT_VERSION}. Upgrade lrcore."
        )
    return dict(found)


def check_output(location: str, overwrite: bool) -> bool:
    """Raises unless a result may go there. Returns whether it would replace one."""
    if not locations.is_remote(location):
        parent = os.path.dirname(location)
        while not os.path.exists(parent):
            parent = os.path.dirname(parent)
        if not (os.path.isdir(parent) and os.access(parent, os.W_OK)):
            raise InputError(f"{parent} is not a writable folder. Choose another output.")
        if describe(parent):
            raise Conflict(f"{location} lies inside another result. Choose another output.")
        if os.path.isdir(location) and not os.listdir(location):
            return False
    if not locations.exists(location):
        return False
    if describe(location) is None:
        raise Conflict(
            f"{location} exists and is not an lrcore result, so it is never overwritten. "
            "Choose another output."
        )
    if not overwrite:
        raise Conflict(f"{location} already holds a result. Set `overwrite`, or choose another.")
    return True


def subspace_shape(location: str, roots: Roots) -> tuple[int, int]:
    """The features and the rank of the subspace that a result offers for projection."""
    open_node(location, roots)
    if not (describe(location) or {}).get("subspace"):
        raise InputError(f"{location} holds no lrcore decomposition. Give one as `basis`.")
    features, rank = open_node(location, roots, _basis_name(location)).shape[::-1]
    return features, rank


def read_subspace(location: str, roots: Roots) -> Subspace:
    """What there is for each feature stays in storage; `of` reads it."""
    numbers = (describe(location) or {})["subspace"]
    sizes = np.array(numbers["sizes"], np.float64)
    basis = basis_of(open_node(location, roots, _basis_name(location)), len(sizes))
    noise = open_node(location, roots, "feature_noise")
    return Subspace(basis, sizes, noise, numbers["deviation"], numbers["weight"])


def _basis_name(location: str) -> str:
    return str((describe(location) or {})["subspace"]["basis"])
