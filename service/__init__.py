"""What people touch: the REST service, its client and web page, and the command line."""

# Under `python -m` this runs with the working folder on the path, so it imports no other package.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from service.client import Client, JobFailed, ServiceError

__all__ = ["Client", "JobFailed", "ServiceError"]


def __getattr__(name: str) -> "Any":  # Loaded on first use, so that the command starts at once.
    if name not in __all__:
        raise AttributeError(f"module 'service' has no attribute {name!r}")
    from service import client

    return getattr(client, name)
