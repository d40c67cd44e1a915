"""The command line's arguments. Nothing heavy is imported until a command needs it."""

import argparse
import atexit
import csv
import gc
import json
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

import lrcore

FAILED, BAD_INPUT, UNREACHABLE, CANCELLED, INTERRUPTED, TERMINATED = 1, 2, 3, 4, 130, 143
METHODS = "auto (default), l1_filter, pcp, arg_a, arg_d, arg_ad, facten, cwm, route or scene"
FILES = "Zarr, CSV, Excel, Parquet, NetCDF, HDF5, AnnData, NumPy, MATLAB, .mtx, a video or images"
EXPORTS = ".csv, .tsv, .parquet, .xlsx, .h5ad, .nc, .npy, .tif, .mp4, .mov, .mkv or .avi"
PARTS = (
    "cleaned (default), uncertainty, changes, events, anomaly_score, anomalies, low_rank, sparse "
    "or foreground"
)
MIN_SCORE = "replace only outliers of at least this score; inf fills the gaps alone"
MAX_GAP = "fill runs of up to N wholly empty rows too"
PLAIN = "write a new table of the numbers and their labels, not a mended copy of the input"


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message}. See `{self.prog} --help`.\n")


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        argv = sys.argv[1:]
        # Looking for garbage among the libraries' objects takes a fifth of a small job's time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    options = vars(build_parser(argv).parse_args(argv))
    module, function = options.pop("run").split(":")
    signal.signal(signal.SIGTERM, _terminate)
    try:
        return int(getattr(import_module(f"service.cli.{module}"), function)(**options) or 0)
    except KeyboardInterrupt:
        print("lrcore: interrupted", file=sys.stderr)
        return INTERRUPTED
    except SystemExit:
        print("lrcore: terminated. Run the same command again to resume.", file=sys.stderr)
        return TERMINATED
    except BrokenPipeError:
        return FAILED
    except Exception as error:
        if os.environ.get("LRCORE_DEBUG"):
            raise
        print("lrcore:", " ".join((str(error) or repr(error)).split()), file=sys.stderr)
        if isinstance(error, ConnectionError):
            return UNREACHABLE
        refused = getattr(getattr(error, "problem", None), "status", 500) < 500
        return BAD_INPUT if refused or isinstance(error, lrcore.InputError) else FAILED


def _terminate(*_: object) -> NoReturn:
    """This is how batch schedulers end a job, so its checkpoint is kept."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise SystemExit(TERMINATED)


def build_parser(argv: Sequence[str] = ()) -> Parser:
    parser = Parser(
        prog="lrcore",
        description="Split a matrix into a low-rank part and sparse outliers.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 3 no service or scheduler, 4 cancelled.",
    )
    parser.add_argument("--version", action="version", version=f"lrcore {lrcore.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: str, summary: str, **defaults: str) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        made.set_defaults(run=run, **defaults)
        return made

    demo = command("demo", "demo:demo", "run the whole system on a generated video")
    demo.add_argument("folder", nargs="?", default="lrcore-demo", help="where its files go")

    for kind, summary in {
        "decompose": "split a matrix into low-rank and sparse parts",
        "project": "split new samples against an earlier result's subspace",
        "cluster": "label each row with the subspace that it lies in",
        "track": "follow an object through a video",
    }.items():
        local = command(kind, "local_commands:run_here", summary, kind=kind)
        local.add_argument("input", help=FILES)
        _job_arguments(local, kind)
        if kind != "track":
            local.add_argument("--export", metavar="FILE", help=f"also write a part as {EXPORTS}")
            local.add_argument("--part", help=f"to export: {PARTS}")
            local.add_argument("--plain", action="store_true", help=PLAIN)
        local.add_argument("--report", metavar="FILE.html", help="also write the result's view")
        local.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster")
        local.add_argument("--workers", type=int, metavar="N", help="local workers to start")
        local.add_argument("--memory-limit", metavar="SIZE", help="of each, such as 4GiB")

    convert = command(
        "convert", "local_commands:convert", "make a well-chunked Zarr array from a file"
    )
    convert.add_argument("input", help=FILES.removeprefix("Zarr, "))
    convert.add_argument("output", help="the Zarr store to make")
    convert.add_argument("--overwrite", action="store_true", help="replace an earlier conversion")
    _reading_arguments(convert)

    export = command("export", "local_commands:export", "write a part of a result as a file")
    export.add_argument("result", help="a job's output")
    export.add_argument("file", help=f"{EXPORTS}; or .html, for the report")
    export.add_argument("--part", help=PARTS)
    export.add_argument("--max-gap", type=int, metavar="N", help=f"{MAX_GAP}; default: the job's")
    export.add_argument("--plain", action="store_true", help=PLAIN)
    export.add_argument("--min-score", type=_score, metavar="X", help=MIN_SCORE)
    export.add_argument("--overwrite", action="store_true", help="replace the file")

    serve = command("serve", "local_commands:serve", "start the REST service and its web page")
    if "serve" in argv:
        _serve_arguments(serve)

    submit = command("submit", "service_commands:submit", "send a job to a service")
    submit.add_argument("input", help="a Zarr store or a file, from the service's data root")
    submit.add_argument("--kind", choices=["decompose", "project", "cluster", "track"])
    _job_arguments(submit, None)
    submit.add_argument("--idempotency-key", metavar="KEY", help="makes a repeat safe")
    status = command("status", "service_commands:status", "show a job, or list the jobs")
    status.add_argument("id", nargs="?")
    cancel = command("cancel", "service_commands:cancel", "stop a job")
    cancel.add_argument("id")
    for remote in (submit, status, cancel):
        remote.add_argument("--url", help="default: LRCORE_URL, or http://127.0.0.1:8000")
        remote.add_argument("--token", help="default: LRCORE_TOKEN")
    for waits in (submit, status):
        waits.add_argument("--wait", action="store_true", help="wait until the job ends")
    for prints in (status, cancel):
        prints.add_argument("--json", dest="as_json", action="store_true", help="print JSON")
    return parser


def _job_arguments(parser: argparse.ArgumentParser, kind: str | None) -> None:
    add = parser.add_argument
    add("output", help="the Zarr group to write")
    if kind in (None, "decompose", "cluster"):
        add("--method", metavar="M", help=METHODS)
        add("--rank", type=int, metavar="R", help="estimated if left out")
        add("--max-iter", type=int, metavar="N", help="most iterations")
        add("--tol", type=float, metavar="X", help="when to stop")
        add("--scale-columns", action="store_const", const=True, help="for columns in mixed units")
        add("--ordered", action=argparse.BooleanOptionalAction, help="whether the rows are times")
    if kind in (None, "decompose", "project"):
        add("--max-gap", type=int, metavar="N", help=MAX_GAP)
        add("--min-score", type=_score, metavar="X", help=MIN_SCORE)
    if kind in (None, "project"):
        add("--basis", required=bool(kind), metavar="RESULT", help="the result to project onto")
        add(
            "--update", action="store_const", const=True, help="let the subspace follow the samples"
        )
    if kind in (None, "cluster"):
        add("--n-clusters", type=int, required=bool(kind), metavar="K", help="how many subspaces")
    if kind in (None, "track"):
        add(
            "--box", type=_listed, required=bool(kind), metavar="X,Y,W,H", help="in the first frame"
        )
    if kind != "track":
        add(
            "--keep", type=_names, action="extend", metavar="A,B", help="columns to leave untouched"
        )
        add("--auto-keep", action=argparse.BooleanOptionalAction, help="ids, years and flags too")
        add(
            "--outputs",
            type=_listed,
            metavar="A,B",
            help="low_rank, sparse, cleaned, row_score, components and others; or factors",
        )
    add("--param", type=_setting, action="append", metavar="NAME=VALUE", help="of the method")
    add("--mask", metavar="M", help="true where data is observed: Zarr, or a variable of the input")
    add("--seed", type=int, metavar="N", help="fixes every random choice")
    add("--overwrite", action="store_const", const=True, help="replace an earlier result")
    add("--json", dest="as_json", action="store_true", help="print JSON")
    _reading_arguments(parser)


def _reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the input").add_argument
    add(
        "--variable",
        action="append",
        metavar="V",
        help="which array or sheet; repeat to join several",
    )
    add("--sample-axis", type=_listed, metavar="AXIS,...", help="gives the rows; numbers or names")
    add("--missing-value", type=float, metavar="X", help="a value that marks a gap")
    add("--unstored", choices=["missing", "zero"], help="what a sparse matrix's absent entries are")
    add("--pivot", type=_names, metavar="ROW,COLUMN,VALUE", help="for a table with a row a reading")
    add = parser.add_argument_group("tables, where the file leaves doubt").add_argument
    add("--label-columns", type=int, metavar="N", help="how many leading columns are labels")
    add("--separator", metavar="C", help="between cells; `tab` and `space` name those")
    add("--decimal", choices=[".", ","], metavar="C", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")


def _serve_arguments(parser: argparse.ArgumentParser) -> None:
    from service.settings import Settings

    parser.epilog = "Each flag is also a variable, such as LRCORE_DATA_ROOT; lists take commas."
    for name, field in Settings.model_fields.items():
        action = {bool: "store_true", list: "append"}.get(type(field.default), "store")
        shown = f" (default: {field.default})" if field.default else ""
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, action=action, default=None, help=f"{field.description}{shown}")


def _value(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _score(text: str) -> float:
    return min(float(text), sys.float_info.max)  # JSON has no infinity.


def _listed(text: str) -> list[object]:
    return [_value(item.strip()) for item in text.split(",")]


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text]), [])]


def _setting(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write {text!r} as NAME=VALUE")
    return name, _value(value)


def job_fields(options: dict[str, Any]) -> dict[str, Any]:
    """A request's fields from a command's options."""
    fields = {name: value for name, value in options.items() if value is not None}
    for name in ("variable", "sample_axis"):
        if len(fields.get(name, ())) == 1:
            fields[name] = fields[name][0]
    params = dict(fields.pop("param", []))
    for name in ("max_iter", "tol", "scale_columns", "update"):
        if name in fields:
            params[name] = fields.pop(name)
    return fields | ({"params": params} if params else {})
