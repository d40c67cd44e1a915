"""What people touch: the REST service, its client and web page, and the command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from service.client import Client, JobFailed, ServiceError

__all__ = ["Client", "JobFailed", "ServiceError"]


def __getattr__(name: str) -> Any:  # Loaded on first use, so that the command line starts at once.
    if name not in __all__:
        raise AttributeError(f"module 'service' has no attribute {name!r}")
    from service import client

    return getattr(client, name)
