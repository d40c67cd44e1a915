"""Decides, before a job starts, how it is cut up and whether it fits."""

import math
import os
from shutil import disk_usage

from lrcore.engine.numbers import double
from lrcore.engine.sampling import is_long, sample_height
from lrcore.errors import TooLargeError
from workers.clusters.partitioning import (
    BYTES_PER_ENTRY,
    LARGEST_BLOCK,
    MIB,
    Plan,
    Resources,
    even_rows,
)
from workers.jobs.job import Job
from workers.storage.locations import is_remote

USABLE = 0.78  # Dask pauses a worker at 80% of its limit.
SINGLE_TASK_ENTRIES = 250_000
# Each block makes a sum as large as the shared factor, which its rows must repay.
LEAST_ROWS = 256
MANY_WORKERS = 256
ASSUMED_RANK = 50
BEST_COMPRESSION = 256  # Of LZ4.
LEAST_KEPT = 24  # Bytes for each row of a long matrix, besides its factor.
SCENE_RANK = 4  # It has up to 6 components, in float32.


def is_small(job: Job, times: int = 1) -> bool:
    """Whether the job is one task; or within so many `times` that size."""
    entries = job.source.entries or math.prod(job.source.shape)
    return entries <= times * SINGLE_TASK_ENTRIES and job.source.chunk_bytes < 64 * MIB


def make_plan(job: Job, resources: Resources, block_rows: int | None = None) -> Plan:
    source, states, idle = job.source, job.full_states, resources.idle
    height, width = source.shape[::-1] if job.turned else source.shape
    row_bytes = row_size(job, height, width)
    size = height * row_bytes
    expanded = source.entries is None and source.stored_entries is not None
    if is_small(job):
        return Plan("single", size, height, idle + 20 * size)

    size = (source.stored_entries or 0) * BYTES_PER_ENTRY if expanded else size
    rank = job.request.rank or min(SCENE_RANK if job.may_be_scene else ASSUMED_RANK, width // 4 + 1)
    count, threads = len(resources.workers), resources.threads
    room = USABLE * resources.memory - idle - resources.taken
    # The shared factor in its several forms, and the sums that go back.
    number = double(source.dtype).itemsize
    shared = 7 * number * width * rank
    long = is_long((height, width), source.entries) and job.goes_by_sample
    # The rows of the long factor that are sent with a task: all of them, or the sample's.
    own = 4 * number * (sample_height(width) if long else height) * (rank + 4) // count
    reading = 2 * source.chunk_bytes + 32 * MIB
    # What a long matrix's blocks keep for each row, as a share of its data.
    kept = (number * (1 + 2 * bool(states)) * rank + LEAST_KEPT) / row_bytes * long
    copies = 2.5 + 1.5 * (states + kept)  # Of a block, while it is read and stepped.
    spare = room / threads - shared - reading - own / threads
    block_bytes = int(min(max(LARGEST_BLOCK, LEAST_ROWS * row_bytes), spare / copies))
    if block_bytes < max(row_bytes, MIB):
        needed = idle + own + threads * (shared + reading + copies * max(row_bytes, MIB))
        raise _too_large(job, needed, resources, rank)
    rows = block_rows or even_rows(height, block_bytes // row_bytes, resources.total_threads)
    working = shared + max(reading, copies * rows * row_bytes)

    # A step leaves its new state beside the old.
    held = size * (1 + (states if job.request.method == "cwm" else 2 * states))
    held = int(held + kept * height * row_bytes) // count
    at_work = int(own + threads * working)
    if held + max(at_work, resources.others_working) < 0.8 * room:
        return Plan("resident", block_bytes, rows, idle + held + at_work, held)
    if source.stored_entries is not None:
        raise _too_large(job, idle + (held + at_work) / 0.8, resources, rank)
    # Blocks are read in every round, so each had best take whole chunks and share none.
    chunk_rows = source.grid.chunk_extent[job.turned]
    whole = block_rows or max(rows // chunk_rows, 1) * chunk_rows
    as_read = job.request.method == "auto" and not (
        (job.turned and not long) or getattr(job.request.params, "scale_columns", False)
    )
    # A long matrix's block is one chunk. It is turned and fitted once its buffers are free again.
    stepping = 1.15 if as_read and (not long or whole == chunk_rows) else copies
    needed = int(own + threads * (shared + reading + stepping * whole * row_bytes))
    if needed < room and whole % chunk_rows == 0 and whole * resources.total_threads <= height:
        return Plan("streaming", block_bytes, whole, idle + needed)
    if resources.taken and at_work > room:  # The blocks of a checkpoint cannot be made smaller.
        raise _too_large(job, idle + at_work, resources, rank)
    return Plan("streaming", block_bytes, rows, idle + at_work)


def fits_more_workers(job: Job, resources: Resources, most: int | None = None) -> bool:
    """Whether enough workers like these could run the job; `most`, if no more will ever come."""
    many = tuple(map(str, range(max(most or MANY_WORKERS, len(resources.workers)))))
    try:
        make_plan(
            job, resources._replace(workers=many, total_threads=len(many) * resources.threads)
        )
    except TooLargeError:
        return False
    return True


def check_disk(job: Job) -> None:
    """Refuses what could not be written however well it compressed."""
    source, size = job.source, job.source.dtype.itemsize
    short, long = sorted(source.shape)
    full = (
        short
        * long
        * size
        * len({"low_rank", "sparse", "cleaned", "uncertainty"} & set(job.outputs))
    )
    # A long matrix's rows are first kept uncompressed.
    kept = long * (LEAST_KEPT + size) * is_long((long, short), source.entries)
    needed = max(full // BEST_COMPRESSION, kept)
    if is_remote(job.output) or needed < (free := disk_usage(os.path.dirname(job.output)).free):
        return
    raise TooLargeError(
        f"The result for a {source.shape[0]:,} x {source.shape[1]:,} matrix needs at least "
        f"{needed >> 20:,} MiB, and the output's disk has {free >> 20:,} free. Put the output "
        "on a larger one, or write fewer `outputs`."
    )


def row_size(job: Job, height: int, width: int) -> int:
    entries = job.source.entries
    return -(-entries * BYTES_PER_ENTRY // height) if entries else width * job.source.dtype.itemsize


def _too_large(job: Job, needed: float, resources: Resources, rank: int) -> TooLargeError:
    height, width = job.source.shape
    return TooLargeError(
        f"A {height:,} x {width:,} matrix at rank {rank}, in chunks of "
        f"{job.source.chunk_bytes / MIB:,.0f} MiB, needs {needed / USABLE / MIB:,.0f} MiB on each "
        f"worker, and they have {resources.memory / MIB:,.0f}. Of that, "
        f"{resources.idle / MIB:,.0f} is taken by the process itself. Give the workers more "
        "memory or fewer threads, lower the rank, or use smaller chunks."
    )
