"""Settles which columns a job carries through. It looks at a few rows of a table, so it runs
when the job does, and not when it is submitted."""

from dataclasses import replace

from lrcore.containers.kept import columns_named, kept_of
from lrcore.containers.layout import labelled_errors
from workers.jobs.job import Job
from workers.storage.stored_fit import StoredFit

LARGEST_CHUNK = 1 << 26  # Bytes that the driver may decode at once.


def with_kept_columns(job: Job) -> Job:
    spec, source, layout = job.spec, job.source, job.layout
    if spec.kind == "track":
        return job
    known = list(StoredFit(job.basis, job.roots).kept) if job.basis else []
    recognise = spec.auto_keep and spec.kind == "decompose" and source.chunk_bytes <= LARGEST_CHUNK
    with labelled_errors(layout):
        kept = kept_of(source, layout, columns_named(spec.keep, layout), known, recognise)
    reading = job.request.reading._replace(kept=kept, missing_value=spec.missing_value)
    return replace(job, request=job.request._replace(reading=reading))
