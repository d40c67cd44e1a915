"""Robust low-rank decomposition: split a matrix into a low-rank part and sparse outliers."""

from lrcore.errors import InputError, TooLargeError
from lrcore.version import __version__ as __version__

# Under `python -m` this runs with the working folder on the path, so it imports no other package.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from lrcore.api import cluster, decompose, track
    from lrcore.engine.run import Progress
    from lrcore.estimator import RobustPCA as RobustPCA
    from lrcore.result import Result

__all__ = ["InputError", "Progress", "Result", "TooLargeError", "cluster", "decompose", "track"]

# Loaded on first use, so that the command line starts at once and extras stay optional.
_HOMES = {
    "decompose": "api",
    "cluster": "api",
    "track": "api",
    "RobustPCA": "estimator",
    "Result": "result",
    "Progress": "engine.run",
}


def __getattr__(name: str) -> "Any":
    if name not in _HOMES:
        raise AttributeError(f"module 'lrcore' has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module(f"lrcore.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
