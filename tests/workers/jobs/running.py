from workers.clusters.connecting import local_client
from workers.jobs.lifecycle import execute
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect
from workers.storage.stored_result import StoredResult


def run_here(source, output, cluster=local_client, **fields):
    """A small job runs in this process."""
    execute(inspect(Spec(input=str(source), output=str(output), **fields)), cluster)
    return StoredResult(str(output))
