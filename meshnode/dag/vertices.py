"""What a caller tells us about its DAG, and the error for when that is not enough."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

from meshnode.errors import MeshnodeError


class Orderable(Hashable, Protocol):
    """What an id must be: hashable, and sortable to break ties the same way everywhere."""

    def __lt__(self, other: Any, /) -> bool: ...


Id = TypeVar("Id", bound=Orderable)


@dataclass(frozen=True, slots=True)
class Vertex(Generic[Id]):
    """An event or a commit. A root has depth 0; any other is deeper than each of its parents."""

    parents: Collection[Id]
    depth: int


Lookup: TypeAlias = Callable[[Id], Vertex[Id] | None]


class IncompleteDagError(MeshnodeError):
    """The answer depends on a vertex that is not held. `missing` is the id to fetch."""

    def __init__(self, missing: Any) -> None:
        super().__init__(missing)
        self.missing = missing

    def __str__(self) -> str:
        return (
            f"The history is incomplete: {describe(self.missing)} is not held here. "
            "Fetch it from a peer and try again."
        )


def describe(vertex_id: object) -> str:
    """An id as a message shows it."""
    return vertex_id.hex() if isinstance(vertex_id, bytes) else repr(vertex_id)
