"""Which version of lrcore the workers have."""

from distributed import Client

import lrcore


def worker_versions(client: Client) -> set[str]:
    """Asked without naming any code of ours, which a worker may lack."""

    def version() -> str:
        try:
            return str(__import__("lrcore").__version__)
        except ImportError:
            return "none"

    return set(client.run(version, on_error="ignore").values())


def version_warnings(versions: set[str]) -> list[str]:
    return [
        "lrcore is not installed on some workers. Install it there."
        if version == "none"
        else f"Some workers run lrcore {version}, not {lrcore.__version__}. Install one version."
        for version in sorted(versions - {lrcore.__version__})
    ]
