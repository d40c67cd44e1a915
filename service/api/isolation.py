"""Takes the data root off the import path for as long as the service runs."""

import contextlib
import sys
from collections.abc import Iterator, Sequence

import lrcore
from lrcore.errors import InputError
from service import import_path
from workers.storage import locations


@contextlib.contextmanager
def importing_nothing_from(roots: Sequence[str]) -> Iterator[None]:
    path = list(sys.path)
    with import_path.Restored():
        for root in roots:
            if not locations.is_remote(root):
                import_path.leave(root)
        if sys.path != path:
            _check_installed()
        yield


def _check_installed() -> None:
    """The workers must still find this very copy of lrcore."""
    found = next(filter(None, (finder.find_spec("lrcore", None) for finder in sys.meta_path)), None)
    if not (found and found.origin and import_path.is_same(found.origin, lrcore.__file__)):
        raise InputError(
            "lrcore is being imported from the data root, and no code may be loaded from there. "
            "Give another --data-root, or install lrcore."
        )
