"""python -m benchmarks [SECTION ...] reruns sections of docs/benchmarks.md; by default, all."""

import sys

from benchmarks import (
    cleaning,
    faults,
    in_memory,
    long,
    long_table,
    network,
    noisy,
    on_cluster,
    peers,
    releases,
    tracking,
    video,
)
from benchmarks.measuring import publish
from benchmarks.warm_up import warm_up

SECTIONS = {
    section.__name__: section
    for section in (
        peers.against_peers,
        releases.releases,
        peers.largest_arg,
        cleaning.filling,
        faults.faults,
        video.video,
        video.long_video,
        tracking.tracking,
        in_memory.machine,
        in_memory.iterations,
        in_memory.growth,
        in_memory.large_uses,
        on_cluster.zarr_to_zarr,
        noisy.noisy_job,
        noisy.scaling,
        noisy.past_memory,
        long.long_jobs,
        long.long_methods,
        cleaning.cleaning_time,
        on_cluster.long_run,
        on_cluster.responsiveness,
        long_table.long_table,
        network.across_hosts,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {' '.join(SECTIONS)}")
    warm_up()
    for name in sys.argv[1:] or SECTIONS:
        publish("benchmarks.md", name, SECTIONS[name]())
