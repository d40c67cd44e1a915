"""The `lrcore` command. It imports nothing until the working folder is off the import path."""

import os

from service.import_path import Restored, leave_working_folder

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

__all__ = ["main"]


def main(argv: "Sequence[str] | None" = None) -> int:
    if argv is None:  # The process is the command's own, to its end.
        os.environ["PYTHONSAFEPATH"] = "1"
        leave_working_folder()
    with Restored():
        leave_working_folder()
        from service.cli import arguments

        return arguments.main(argv)
