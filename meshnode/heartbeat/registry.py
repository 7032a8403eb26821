"""Which enzymes an impulse runs, and in what order. Pure, and never changed once made.

1. With no target, an impulse runs the enzymes whose signals match.
2. With a target, it runs those of them that are bound there, and those with no signal that are.
   An enzyme that names no target is bound everywhere. A tombstone cancels what is inherited.
3. `before` and `after` decide the order. Where they do not: an enzyme that matched by both paths
   goes first, then the one that matched more closely, then the lesser name.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache, partial
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from meshnode.errors import InputError
from meshnode.heartbeat import paths
from meshnode.heartbeat.enzymes import Enzyme
from meshnode.heartbeat.paths import Impulse

_REMEMBERED = 4096

_Closeness = dict[str, int]  # by enzyme


class Binding(NamedTuple):
    """Ties an enzyme to a target, and if it `propagates` to all below. A tombstone unties."""

    enzyme: str
    path: str
    propagates: bool
    is_tombstone: bool = False


def split(query: str) -> tuple[str, bool]:
    """The path of a query, and whether it takes in all below it."""
    return query.removesuffix("/*") or paths.ROOT, query.endswith("/*")


class Registry:
    """A set of enzymes and bindings."""

    def __init__(self, enzymes: Iterable[Enzyme] = (), bindings: Iterable[Binding] = ()) -> None:
        """Raises InputError for a name that is taken, and for a cycle."""
        self.enzymes: dict[str, Enzyme] = {}
        self.bindings = tuple(bindings)
        self._queries: defaultdict[str, list[tuple[str, bool]]] = defaultdict(list)
        self._bound: defaultdict[str, list[Binding]] = defaultdict(list)
        for each in enzymes:
            if self.enzymes.setdefault(each.name, each) is not each:
                raise InputError(f"two enzymes are called {each.name}; give one another name")
        for each in self.enzymes.values():
            for path, is_prefix in map(split, each.signals):
                self._queries[path].append((each.name, is_prefix))
            for path, is_prefix in map(split, each.targets):
                self._bound[path].append(Binding(each.name, path, is_prefix))
        for binding in self.bindings:
            self._bound[binding.path].append(binding)
        self._bound_tops = set(map(paths.top, self._bound))
        # Most targets are new, but have no binding, so that the signal decides alone.
        self._unbound = lru_cache(_REMEMBERED)(partial(self._choose, bound={}, cancelled=()))
        self._earlier = _predecessors(self.enzymes)
        try:
            TopologicalSorter(self._earlier).prepare()
        except CycleError as error:
            raise InputError(
                f"before and after form a cycle: {' -> '.join(error.args[1])}; drop one of them"
            ) from None

    def resolve(self, impulse: Impulse) -> tuple[Enzyme, ...]:
        """Returns the enzymes that an impulse runs, in order."""
        bound, cancelled = self._bound_at(impulse.target) if impulse.target else ({}, set())
        if bound or cancelled:
            return self._choose(impulse.signal, bool(impulse.target), bound, cancelled)
        return self._unbound(impulse.signal, bool(impulse.target))

    def _choose(
        self, signal: str, has_target: bool, bound: _Closeness, cancelled: Collection[str]
    ) -> tuple[Enzyme, ...]:
        signalled = self._signalled(signal) if signal else {}
        priorities = {}
        for name in signalled.keys() | bound.keys():
            each = self.enzymes.get(name)
            if each is None or (each.signals and signal and name not in signalled):
                continue
            if has_target and name not in bound and (each.targets or name in cancelled):
                continue
            is_dual = name in signalled and name in bound
            priorities[name] = (not is_dual, -signalled.get(name, 0) - bound.get(name, 0), name)
        return tuple(self.enzymes[name] for name in self._ordered(priorities))

    def _signalled(self, signal: str) -> _Closeness:
        found: _Closeness = {}
        for depth, path in enumerate(paths.ancestry(signal)):
            for name, is_prefix in self._queries.get(path, ()):
                if is_prefix or path == signal:
                    found[name] = max(2 * depth + (not is_prefix), found.get(name, 0))
        return found

    def _bound_at(self, target: str) -> tuple[_Closeness, set[str]]:
        found: _Closeness = {}
        cancelled: set[str] = set()
        if paths.top(target) not in self._bound_tops and paths.ROOT not in self._bound:
            return found, cancelled
        for depth, path in enumerate(paths.ancestry(target)):
            for name, _, propagates, is_tombstone in self._bound.get(path, ()):
                if is_tombstone:
                    found.pop(name, None)
                    cancelled.add(name)
                elif propagates or path == target:
                    found[name] = 2 * depth + (not propagates)
        return found, cancelled

    def _ordered(self, priorities: Mapping[str, tuple[bool, int, str]]) -> list[str]:
        """Kahn's algorithm, which takes the first by priority of those that are ready."""
        if len(priorities) < 2:
            return list(priorities)
        sorter = TopologicalSorter({n: self._earlier[n] & priorities.keys() for n in priorities})
        sorter.prepare()
        ready: list[tuple[bool, int, str]] = []
        order = []
        while sorter.is_active():
            for name in sorter.get_ready():
                heapq.heappush(ready, priorities[name])
            order.append(heapq.heappop(ready)[-1])
            sorter.done(order[-1])
        return order


def _predecessors(enzymes: Mapping[str, Enzyme]) -> dict[str, set[str]]:
    """Returns the enzymes that must run before each. Names that are not registered are ignored."""
    earlier = {name: set(each.after & enzymes.keys()) for name, each in enzymes.items()}
    for name, each in enzymes.items():
        for later in each.before & enzymes.keys():
            earlier[later].add(name)
    return earlier
