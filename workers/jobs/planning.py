"""Decides, before a job starts, how it is cut up and whether it fits."""

import math

from lrcore.engine.sampling import is_long, sample_height
from lrcore.errors import TooLargeError
from workers.clusters.partitioning import (
    BYTES_PER_ENTRY,
    IDLE_WORKER,
    LARGEST_BLOCK,
    MIB,
    Plan,
    Resources,
    even_rows,
)
from workers.jobs.job import Job

USABLE = 0.78  # Dask pauses a worker at 80% of its limit.
SINGLE_TASK_ENTRIES = 250_000
# Each block makes a sum as large as the shared factor, which its rows must repay.
LEAST_ROWS = 256
MANY_WORKERS = 256
ASSUMED_RANK = 50
SCENE_RANK = 4  # It has up to 6 components, in float32.


def is_small(job: Job, times: int = 1) -> bool:
    """Whether the job is one task; or within so many `times` that size."""
    entries = job.source.entries or math.prod(job.source.shape)
    return entries <= times * SINGLE_TASK_ENTRIES and job.source.chunk_bytes < 64 * MIB


def make_plan(job: Job, resources: Resources, block_rows: int | None = None) -> Plan:
    source, states = job.source, job.full_states
    height, width = source.shape[::-1] if job.turned else source.shape
    row_bytes = row_size(job, height, width)
    size = height * row_bytes
    expanded = source.entries is None and source.stored_entries is not None
    if is_small(job):
        return Plan("single", size, height, IDLE_WORKER + 20 * size)

    size = (source.stored_entries or 0) * BYTES_PER_ENTRY if expanded else size
    rank = job.request.rank or min(SCENE_RANK if job.may_be_scene else ASSUMED_RANK, width // 4 + 1)
    count, threads = len(resources.workers), resources.threads
    room = USABLE * resources.memory - IDLE_WORKER - resources.taken
    # The shared factor in its several forms, and the sums that go back.
    shared = 7 * 8 * width * rank
    long = is_long((height, width), source.entries) and job.goes_by_sample
    # The rows of the long factor that are sent with a task: all of them, or the sample's.
    own = 4 * 8 * (sample_height(width) if long else height) * (rank + 4) // count
    reading = 2 * source.chunk_bytes + 32 * MIB
    # What a long matrix's blocks keep for each row, as a share of its data.
    kept = (8 * (1 + 2 * bool(states)) * rank + 24) / row_bytes * long
    copies = 2.5 + 1.5 * (states + kept)  # Of a block, while it is read and stepped.
    spare = room / threads - shared - reading - own / threads
    block_bytes = int(min(max(LARGEST_BLOCK, LEAST_ROWS * row_bytes), spare / copies))
    if block_bytes < max(row_bytes, MIB):
        needed = IDLE_WORKER + own + threads * (shared + reading + copies * max(row_bytes, MIB))
        raise _too_large(job, needed, resources, rank)
    rows = block_rows or even_rows(height, block_bytes // row_bytes, resources.total_threads)
    working = shared + max(reading, copies * rows * row_bytes)

    # A step leaves its new state beside the old.
    held = size * (1 + (states if job.request.method == "cwm" else 2 * states))
    held = int(held + kept * height * row_bytes) // count
    at_work = int(own + threads * working)
    if held + max(at_work, resources.others_working) < 0.8 * room:
        return Plan("resident", block_bytes, rows, IDLE_WORKER + held + at_work, held)
    if source.stored_entries is not None:
        raise _too_large(job, IDLE_WORKER + (held + at_work) / 0.8, resources, rank)
    # Blocks are read in every round, so each had best take whole chunks and share none.
    chunk_rows = source.grid.chunk_extent[job.turned]
    whole = block_rows or max(rows // chunk_rows, 1) * chunk_rows
    as_read = job.request.method == "auto" and not (
        long or job.turned or getattr(job.request.params, "scale_columns", False)
    )
    needed = int(
        own + threads * (shared + reading + (1.15 if as_read else copies) * whole * row_bytes)
    )
    if needed < room and whole % chunk_rows == 0 and whole * resources.total_threads <= height:
        return Plan("streaming", block_bytes, whole, IDLE_WORKER + needed)
    if resources.taken and at_work > room:  # The blocks of a checkpoint cannot be made smaller.
        raise _too_large(job, IDLE_WORKER + at_work, resources, rank)
    return Plan("streaming", block_bytes, rows, IDLE_WORKER + at_work)


def fits_more_workers(job: Job, resources: Resources) -> bool:
    """Whether enough workers like these could run the job."""
    many = tuple(map(str, range(max(MANY_WORKERS, len(resources.workers)))))
    try:
        make_plan(
            job, Resources(many, resources.threads, len(many) * resources.threads, resources.memory)
        )
    except TooLargeError:
        return False
    return True


def row_size(job: Job, height: int, width: int) -> int:
    entries = job.source.entries
    return -(-entries * BYTES_PER_ENTRY // height) if entries else width * job.source.dtype.itemsize


def _too_large(job: Job, needed: float, resources: Resources, rank: int) -> TooLargeError:
    height, width = job.source.shape
    return TooLargeError(
        f"A {height:,} x {width:,} matrix at rank {rank}, in chunks of "
        f"{job.source.chunk_bytes / MIB:,.0f} MiB, needs {needed / USABLE / MIB:,.0f} MiB on each "
        f"worker, and they have {resources.memory / MIB:,.0f}. Give the workers more memory or "
        "fewer threads, lower the rank, or use smaller chunks."
    )
