"""The commands that do their work on this machine."""

import contextlib
import json
import os
import shlex
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from lrcore.engine.run import Progress, Report
from lrcore.errors import InputError
from service.cli.arguments import job_fields
from service.terminal import print_summary, print_table, progress_bar

if TYPE_CHECKING:
    from workers.jobs.job import Job, UnreadJob
    from workers.jobs.spec import Spec
    from workers.storage.stored_result import StoredResult


def serve(**options: Any) -> None:
    from service.api.isolation import importing_nothing_from
    from service.settings import Settings

    try:
        settings = Settings(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"--{str(first['loc'][0]).replace('_', '-')}: {first['msg']}.") from None
    with importing_nothing_from(settings.roots):  # From before the server's libraries are loaded.
        from service.api import server

        server.serve(settings)


def convert(input: str, output: str, overwrite: bool, **options: Any) -> None:
    from workers.importing.conversion import convert
    from workers.importing.loaded import Options

    with progress_bar() as show:
        made = convert(input, output, Options(**job_fields(options)), overwrite, show)
    print(f"{output}: {' x '.join(map(str, made.shape))}, {made.dtype}")
    _remark("note", made.notes)
    _remark("warning", made.warnings)


def export(
    result: str,
    file: str,
    part: str | None,
    max_gap: int | None,
    min_score: float | None,
    overwrite: bool,
    plain: bool,
) -> None:
    from workers.exporting.export import export
    from workers.storage import locations
    from workers.storage.stored_result import StoredResult

    stored = StoredResult(locations.resolve(result), max_gap=max_gap, min_score=min_score)
    if _is_page(file):
        from service.page.report import write_report

        _check_page(file, part, overwrite)
        write_report(stored.location, file, max_gap, min_score)
        print(f"report: {file}")
    else:
        said = export(stored, file, part or "cleaned", overwrite, plain)
        print(f"{part or 'cleaned'}: {file}")
        _remark("note", said.notes)
        _remark("warning", said.warnings)
    _remark("warning", stored.summary["warnings"])


def _is_page(file: str) -> bool:
    return file.lower().endswith((".html", ".htm"))


def _check_page(file: str, part: str | None, overwrite: bool) -> None:
    from workers.exporting.export import check_place

    if part:
        raise InputError(f"{file} would be the whole report. Leave --part out, or name a table.")
    check_place(file, overwrite)


def run_here(
    report: str | None,
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    as_json: bool,
    export: str | None = None,
    part: str | None = None,
    plain: bool = False,
    **options: Any,
) -> None:
    from workers.exporting.export import export as write_part
    from workers.jobs.lifecycle import execute
    from workers.jobs.spec import parse_spec
    from workers.jobs.validation import inspect
    from workers.storage.stored_result import StoredResult

    spec = parse_spec(job_fields(options))
    if report and not (_is_page(report) and os.path.isdir(os.path.dirname(report) or ".")):
        raise InputError("--report must name an .html file in a folder that exists.")
    reports = [report] if report else []
    if export and _is_page(export):
        _check_page(export, part, spec.overwrite)
        reports, export = [*reports, export], None
    spec = _ready_to_export(spec, export, part)
    job = inspect(spec)
    if export:
        job = _refusing_complex(job, export, part or "cleaned")
    with _cluster(scheduler, workers, memory_limit) as cluster, progress_bar() as show:
        summary = execute(job, cluster, progress=show) | {"output": spec.output}
        show(Progress("done", 0, 1.0))
    result = StoredResult(job.output)
    _remark("note", [*result.origin.get("notes", ()), *_about_the_name(spec.output)])
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print_summary(summary)
    if export:
        said = write_part(result, export, part or "cleaned", spec.overwrite, plain)
        _remark("note", said.notes)
        _remark("warning", said.warnings)
        print(f"{part or 'cleaned'}: {export}", file=sys.stderr if as_json else sys.stdout)
    for file in reports:
        from service.page.report import write_report

        write_report(job.output, file)
        print(f"report: {file}", file=sys.stderr if as_json else sys.stdout)
    if not as_json and result.holds_events:  # Otherwise they would cost a pass.
        _print_events(result, spec.output)


def _print_events(result: "StoredResult", output: str) -> None:
    from lrcore.showing.words import Listing

    listing = Listing.of(result.events(), result.layout, result.summary["method"])
    print(listing.headline + ":" * bool(listing.strongest))
    print_table(listing.strongest)
    if listing.more:
        print(f"  for all of them: lrcore export {shlex.quote(output)} events.csv --part events")


def _ready_to_export(spec: "Spec", file: str | None, part: str | None) -> "Spec":
    """Refuses before the job what would fail after it, and has the job store what is needed."""
    from workers.exporting.export import check_export
    from workers.storage import locations

    if not file:
        if part:
            raise InputError("--part says what to export. Give --export FILE too.")
        return spec
    part = part or "cleaned"
    check_export(file, part, spec.overwrite)
    if any(
        locations.overlap(*map(locations.resolve, (file, other)))
        for other in (spec.input, spec.output)
    ):
        raise InputError("The export would overwrite the input or the output. Choose another name.")
    if part == "foreground" and spec.method not in ("auto", "scene"):
        raise InputError(
            "Only `scene` gives a `foreground`. Choose that method, or another --part."
        )
    if part == "foreground" and spec.kind == "decompose" and spec.method == "auto":
        spec = spec.model_copy(update={"params": {"video": True} | spec.params})
    if part == "low_rank" or (spec.outputs is None and spec.kind != "cluster"):
        return spec
    outputs = [*(spec.outputs or ["row_score"]), "sparse" if part == "anomalies" else part]
    return spec.model_copy(update={"outputs": outputs})


def _refusing_complex(job: "Job | UnreadJob", file: str, part: str) -> "Job | UnreadJob":
    """An export that cannot hold the numbers is refused as soon as they are known: before a fit."""
    from lrcore.engine.numbers import is_complex
    from workers.exporting.export import check_numbers
    from workers.jobs.job import Job
    from workers.storage.inputs import open_input

    if isinstance(job, Job):
        check_numbers(file, part, is_complex(job.source.dtype))
        return job

    def convert_and_check(location: str, report: Report) -> str:
        digest = job.convert(location, report)
        check_numbers(file, part, is_complex(open_input(location).dtype))
        return digest

    return replace(job, convert=convert_and_check)


def _about_the_name(output: str) -> list[str]:
    from workers.exporting.export import WRITERS
    from workers.importing.formats import suffix_of

    if suffix_of(output) not in WRITERS:
        return []
    name, other = shlex.quote(output), shlex.quote("-export".join(os.path.splitext(output)))
    return [
        f"{output} is a Zarr folder, not a .{suffix_of(output)} file. For such a file, run "
        f"`lrcore export {name} {other}`; next time, give `out.zarr --export {name}`."
    ]


@contextlib.contextmanager
def _cluster(scheduler: str | None, workers: int | None, memory: str | None) -> Iterator[Any]:
    """A client of the given scheduler, or a way to start a local cluster if one is needed."""
    if workers is not None and (scheduler or workers < 1):
        raise InputError("--workers must be at least 1, and cannot go with --scheduler.")
    if not (scheduler or memory):
        yield partial(_local_client, workers, memory)
        return
    from workers.clusters.connecting import check_memory, connect

    check_memory(memory)
    with connect(scheduler) if scheduler else contextlib.nullcontext() as client:
        yield client or partial(_local_client, workers, memory)


def _local_client(workers: int | None, memory: str | None) -> Any:
    from workers.clusters.connecting import local_client

    return local_client(workers, memory)


def _remark(kind: str, messages: list[str]) -> None:
    for message in messages:
        print(f"{kind}: {message}", file=sys.stderr)
