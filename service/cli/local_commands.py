"""The commands that do their work on this machine."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from lrcore.engine.run import Progress
from lrcore.errors import InputError
from service.cli.arguments import job_fields
from service.terminal import print_summary, progress_bar

TABLE_OPTIONS = ("separator", "decimal", "encoding", "header")


def serve(**options: Any) -> None:
    from service.api import server
    from service.settings import Settings

    try:
        settings = Settings(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"--{str(first['loc'][0]).replace('_', '-')}: {first['msg']}.") from None
    server.serve(settings)


def convert(input: str, output: str, overwrite: bool, **options: Any) -> None:
    from workers.importing.conversion import Options, convert

    with progress_bar() as show:
        made = convert(input, output, Options(**options), overwrite, show)
    print(f"{output}: {' x '.join(map(str, made.shape))}, {made.dtype}")
    _print_notes(made.notes)


def run_here(
    report: str | None, scheduler: str | None, workers: int | None, memory_limit: str | None,
    as_json: bool, **options: Any,
) -> None:  # fmt: skip
    from service.page.report import write_report
    from workers.jobs.lifecycle import execute
    from workers.jobs.planning import is_small
    from workers.jobs.spec import parse_spec
    from workers.jobs.validation import inspect
    from workers.storage import locations, results

    table = {name: options.pop(name) for name in TABLE_OPTIONS}
    fields = job_fields(options)
    spec = parse_spec(fields)
    if locations.overlap(locations.resolve(spec.input), locations.resolve(spec.output)):
        raise InputError(
            "The output would overwrite, hold or lie inside the input. Choose another."
        )
    results.check_output(locations.resolve(spec.output), spec.overwrite)
    if report and (
        not report.endswith((".html", ".htm")) or not os.path.isdir(os.path.dirname(report) or ".")
    ):
        raise InputError("--report must name an .html file in a folder that exists.")
    with _as_zarr(fields, table) as readable:
        job = replace(inspect(parse_spec(readable)), spec=spec)
        with (
            _client(scheduler, workers, memory_limit, is_small(job)) as client,
            progress_bar() as show,
        ):
            summary = execute(job, client, progress=show) | {"output": spec.output}
            show(Progress("done", 0, 1.0))
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print_summary(summary)
    if report:
        write_report(job.output, report)


@contextlib.contextmanager
def _as_zarr(fields: dict[str, Any], table: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The job's fields, with an input that is not Zarr converted for as long as it runs."""
    from workers.importing.conversion import Options, convert, needs_converting
    from workers.storage import locations

    if not needs_converting(fields["input"]):
        yield fields
        return
    # Beside the output, where the workers can reach it.
    parent, _, name = locations.resolve(fields["output"]).rpartition("/")
    converted = f"{parent}/.{name}.input-{os.getpid()}"
    try:
        with progress_bar() as show:
            options = Options(fields.get("variable"), fields.get("missing_value"), **table)
            _print_notes(convert(fields["input"], converted, options, False, show).notes)
        yield fields | {"input": converted, "variable": None}
    finally:
        locations.remove(converted)


@contextlib.contextmanager
def _client(
    scheduler: str | None, workers: int | None, memory: str | None, small: bool
) -> Iterator[Any]:
    from distributed import Client

    from workers.cluster.connecting import connect, local_cluster

    if workers is not None and (scheduler or workers < 1):
        raise InputError("--workers must be at least 1, and cannot go with --scheduler.")
    if scheduler:
        with connect(scheduler) as client:
            yield client
    else:
        with (
            local_cluster(1 if small else workers, memory) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


def _print_notes(notes: list[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
