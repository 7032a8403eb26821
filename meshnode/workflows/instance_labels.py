"""The labels by which a node finds instances: for lists, and for what to drive when it starts."""

from collections.abc import Iterator
from itertools import product

from meshnode.records.labels import Label, Lists
from meshnode.records.names import number_for
from meshnode.workflows import engine
from meshnode.workflows.driver import Driver
from meshnode.workflows.instances import Instance
from meshnode.workflows.stored_instance import StoredInstance

LISTED = "listed"  # by workflow, status and tag, where None is any; the newest has the least rank

_OPEN = "open"  # by owner; those of one rank are in the same situation
_TIMER = "timer"  # by owner, ranked by when it is due


def of(stored: StoredInstance, instance: Instance) -> Iterator[Label]:
    """Yields an instance's labels."""
    filters = (None, instance.workflow), (None, instance.status), (None, *instance.tags)
    for chosen in product(*filters):
        yield Label((LISTED, *chosen), -instance.started_at)
    if not instance.is_closed:
        yield Label((_OPEN, stored.lane.owner), number_for(*engine.situation(instance)))
        if (due_at := engine.next_due(instance)) is not None:
            yield Label((_TIMER, stored.lane.owner), due_at)


def with_news(driver: Driver, lists: Lists, now: int) -> list[str]:
    """Returns the locators of the instances that `drive` would move.

    It reads one instance for each situation, however many wait in it.
    """
    ours = (_OPEN, driver.crew.own)
    found = lists.between((_TIMER, driver.crew.own), 0, now)
    for sample in lists.one_of_each_rank(ours):
        if (loaded := driver.load(sample.key)) and driver.has_news(*loaded, now=0):
            found += lists.between(ours, sample.rank, sample.rank)
    return sorted({each.key for each in found})
