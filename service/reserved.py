"""Names and places from which programs load code or settings. No request may write to one."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from importlib import import_module

import dask.config

from workers.errors import Forbidden
from workers.storage import locations

_LOADED_NAME = re.compile(
    r"""
    \..*                                                        # Settings, and our own folders.
    | .*\.(py[cdiowz]?|pth|so|dll|dylib|nb[ci])                 # Modules, and Numba's cache.
    | .*\.(egg|egg-info|egg-link|dist-info|whl)                 # Packages, and their plug-ins.
    | __pycache__ | (site|dist)-packages | python\d+t?\.zip | entry_points\.txt
    | .*\.(ya?ml|json|toml|ini|cfg|conf|env)
    | .*\.(sh|bat|cmd|ps1|exe) | (requirements|constraints|cmakelists)\.txt
    """,
    re.VERBOSE | re.IGNORECASE,
)
# Each names a file or a folder that this process or a worker loads.
_VARIABLES = (
    "NUMBA_CACHE_DIR", "PYTHONPYCACHEPREFIX", "HDF5_PLUGIN_PATH", "FSSPEC_CONFIG_DIR",
    "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "SSL_CERT_FILE", "SSL_CERT_DIR",
)  # fmt: skip


def check_not_reserved(location: str, roots: Sequence[str]) -> None:
    """Only what lies below its root counts: the roots themselves are the operator's choice."""
    root = max((root for root in roots if locations.inside(location, root)), key=len)
    for name in location[len(root) :].split("/"):
        if _LOADED_NAME.fullmatch(name.rstrip(". ") or name):  # Windows drops these endings.
            raise Forbidden(
                f"Programs load code or settings from names like {name!r}, so the service writes "
                "nothing under one. Give a plain name, such as readings.csv or out.zarr."
            )
    for place in _loaded_places():
        if locations.inside(location, place) and not locations.inside(root, place):
            raise Forbidden(
                f"The service loads code or settings from {locations.relative(place, root)}, so it "
                "writes nothing there. Give a name in another folder."
            )


def _loaded_places() -> Iterator[str]:
    scratch = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    for place in (
        *sys.path,
        os.path.dirname(sys.executable),
        *(import_module(package).__path__[0] for package in ("lrcore", "workers", "service")),
        *dask.config.paths,
        os.path.join(scratch, "dask-scratch-space"),  # Workers import from it.
        *(entry for name in _VARIABLES for entry in os.environ.get(name, "").split(os.pathsep)),
    ):
        if place:
            yield os.path.realpath(place).replace(os.sep, "/")
