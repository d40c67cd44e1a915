"""What commands show on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from tqdm import tqdm

from lrcore.showing import is_about_cleaning
from service.stages import in_words


@contextlib.contextmanager
def progress_bar(wanted: bool | None = None) -> Iterator[Callable[[Any], None]]:
    """Yields a function that shows a progress record. By default, only on a terminal."""
    hidden = None if wanted is None else not wanted
    with tqdm(
        total=100, disable=hidden, bar_format="{percentage:3.0f}% |{bar:30}| {elapsed} {desc}"
    ) as bar:

        def show(now: Any) -> None:
            step = (
                f", step {now.iteration}"
                if now.iteration and now.stage != "convert" and now.fraction < 1
                else ""
            )
            bar.set_description_str(in_words(now.stage) + step, refresh=False)
            bar.miniters = 0
            bar.update(100 * now.fraction - bar.n)

        yield show


def print_summary(summary: Mapping[str, Any]) -> None:
    print(f"result: {summary['output']}")
    if summary.get("rank") is not None:
        print(
            f"{summary['method']}: rank {summary['rank']}, noise {summary['noise_scale']:.3g}, "
            f"{summary['outlier_share']:.1%} outliers, {summary['missing_share']:.1%} missing, "
            f"{summary['stop_reason']}"
            + (f" after {summary['iterations']} iterations" if summary["iterations"] else "")
        )
    else:
        print(f"{summary['method']}: {summary['iterations']} frames")
    for note in filter(is_about_cleaning, summary["notes"]):
        print(_printable(note))
    for warning in summary["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Indented, and with its first column of numbers to the right."""
    columns = [list(map(_printable, cells)) for cells in zip(*rows, strict=True)]
    widths = [max(map(len, cells)) for cells in columns]
    for first, *rest in zip(*columns, strict=True):
        cells = [first.rjust(widths[0]), *map(str.ljust, rest, widths[1:])]
        print("  " + "  ".join(filter(None, cells)).rstrip())


def _printable(text: str) -> str:
    """A label must not move the cursor, or begin a line of its own."""
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)
