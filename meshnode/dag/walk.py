"""A walk from two frontiers towards the roots, marking each vertex with the sides that reach it.

The two *sides* are the subject and the other. A vertex is *held* if the lookup returns it, and is
otherwise a *gap*. It is *open* from when it is marked until it is *visited*, which hands its mark
down to its parents.

Four rules make it correct:

1. The deepest open vertex is visited first. A child is deeper than its parents, so by then every
   child has handed down its mark, and the vertex's own mark is final.
2. A vertex that both sides reach hands down COVERED. So one that is visited as COMMON is a greatest
   common ancestor, and no other is.
3. A vertex that is not held stays open for good. It is shallower than its known children, which
   gives it a ceiling, and it can hide an ancestor only at a depth below that ceiling.
4. Every edge that the walk follows must lead to a smaller depth. So no vertex is visited twice,
   whatever the lookup returns.

The caller takes one step at a time and stops as soon as the marks answer its question.
"""

import heapq
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Final, Generic, Protocol, TypeAlias, TypeVar

from meshnode.errors import InputError, MeshnodeError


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


# Marks are bit sets that combine with `|`. They are plain ints because enum.Flag is slow at that.
SUBJECT: Final = 0b001
OTHER: Final = 0b010
COMMON: Final = 0b011
COVERED: Final = 0b111

OPPOSITE: Final = {SUBJECT: OTHER, OTHER: SUBJECT}


class Walk(Generic[Id]):
    """The state of one walk. It looks each id up at most once."""

    def __init__(self, subject: Iterable[Id], other: Iterable[Id], lookup: Lookup[Id]) -> None:
        # By mark: the visited vertices, deepest first, and how many are marked but not visited.
        self.visited: dict[int, list[Id]] = {SUBJECT: [], OTHER: [], COMMON: [], COVERED: []}
        self.open = dict.fromkeys(self.visited, 0)
        self.marks: dict[Id, int] = {}
        self.held: dict[Id, Vertex[Id]] = {}
        self._ceilings: dict[Id, float] = {}
        self._queue: list[tuple[int, Id]] = []
        self._lookup = lookup
        for side, frontier in (SUBJECT, subject), (OTHER, other):
            for head in frontier:
                self._mark(head, side, ceiling=math.inf)

    @property
    def exhausted(self) -> bool:
        """Whether every vertex that is still open is one that is not held."""
        return not self._queue

    def step(self) -> None:
        """Visit the deepest open vertex that is held."""
        _, vertex_id = heapq.heappop(self._queue)
        vertex, mark = self.held[vertex_id], self.marks[vertex_id]
        self.open[mark] -= 1
        self.visited[mark].append(vertex_id)
        for parent in vertex.parents:
            self._mark(parent, COVERED if mark == COMMON else mark, ceiling=vertex.depth - 1)

    def floor(self, side: int) -> float:
        """A depth below which there is no vertex that `side` alone reaches."""
        if self.open[side]:
            return 0
        return self.held[self.visited[side][-1]].depth if self.visited[side] else math.inf

    def gaps(self, marks: tuple[int, ...], *, above: float = -1) -> Iterator[Id]:
        """The vertices not held that bear one of `marks` and may be deeper than `above`."""
        for vertex_id, ceiling in self._ceilings.items():
            if ceiling > above and self.marks[vertex_id] in marks:
                yield vertex_id

    def incomplete(self, gaps: Iterable[Id]) -> IncompleteDagError:
        """The error that names the best of `gaps` to fetch: a one-sided one, then the deepest."""

        def urgency(gap: Id) -> tuple[bool, float, Id]:
            return self.marks[gap] in (SUBJECT, OTHER), self._ceilings[gap], gap

        return IncompleteDagError(max(gaps, key=urgency))

    def _mark(self, vertex_id: Id, mark: int, *, ceiling: float) -> None:
        if previous := self.marks.get(vertex_id, 0):
            self.open[previous] -= 1
        elif (found := self._lookup(vertex_id)) is not None:
            self.held[vertex_id] = found
            heapq.heappush(self._queue, (-found.depth, vertex_id))
        self.marks[vertex_id] = previous | mark
        self.open[previous | mark] += 1

        vertex = self.held.get(vertex_id)
        if vertex is None:
            self._ceilings[vertex_id] = min(ceiling, self._ceilings.get(vertex_id, math.inf))
        elif not 0 <= vertex.depth <= ceiling:
            raise InputError(
                f"The history has a cycle or a wrong depth at {describe(vertex_id)} (depth "
                f"{vertex.depth}). Give roots depth 0, and each child more than its parents."
            )
