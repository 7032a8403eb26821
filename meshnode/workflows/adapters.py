"""What a storage and a runner must do. `tests/workflows/contract.py` holds each pair to it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from meshnode.workflows.dossiers import Fields, Lane
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Instance


class Storage(Protocol):
    """Fields by locator. A locator is `VALUE/SLOT/NUMBER`."""

    def lock(self, value: str) -> AbstractContextManager[object]:
        """A transaction, in which no one else changes an instance with this value. It nests."""

    def get(self, locator: str) -> Fields | None: ...

    def put(self, locator: str, fields: Fields) -> None:
        """Adds to the fields that are there."""

    def delete(self, locator: str) -> None: ...

    def scan(self, prefix: str) -> Iterator[tuple[str, Fields]]:
        """In the order of the locators."""


class Runner(Protocol):
    """Sees to it that the driver's `drive` and `work` get called. Both are safe to repeat."""

    def wake(self, locator: str) -> None:
        """There is a new start or request. Called within the lock."""

    def schedule(
        self, instance: Instance, lane: Lane, jobs: Sequence[Job], due_at: int | None
    ) -> None:
        """Called within the lock, with all current jobs, also those that it already has."""

    def catch_up(self) -> None:
        """Called after the lock, and while someone waits: for a runner with no process."""


class Crew(Protocol):
    """Who may own an instance."""

    @property
    def own(self) -> str:
        """Our own id."""

    def find(self, name: str) -> str: ...

    def name_of(self, id: str) -> str: ...
