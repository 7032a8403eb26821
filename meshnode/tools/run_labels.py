"""The labels by which a user's runs and jobs are listed. In each, None stands for any."""

from collections.abc import Iterator
from itertools import product

from meshnode.records.labels import Label
from meshnode.tools import run_views
from meshnode.workflows import Instance

USER_DIGITS = 12  # a run's id starts with this much of a hash of its user's id

RUNS = "runs"  # by user, process and status
JOBS = "jobs"  # by user, type and status, which is still `queued` while a worker has the job


def of(instance: Instance) -> Iterator[Label]:
    """Yields a run's labels. They have one rank, since the ids are in the order of time."""
    user, process = instance.value[:USER_DIGITS], instance.context.initial["process_id"]
    for chosen in product((None, process), (None, instance.status)):
        yield Label((RUNS, user, *chosen))
    for job in run_views.jobs(instance):
        if job["attempts"]:
            for chosen in product((None, job["type"]), (None, job["status"])):
                yield Label((JOBS, user, *chosen), item=job["stepId"])
