"""Reads the knowledge graph's tables, in one snapshot and as of one time of asking.

Each entity and each edge has a *key*, a hash of what it is. A key's *window* is its newest
observations that are not forgotten; shared and local events have a window each. Its *state* is the
two windows merged, and `weights.py` computes a weight from that. All times are those that
`Timeline` counts. A renamed file has several keys, which `Lineage` joins.
"""

import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from heapq import heappop, heappush, merge
from itertools import chain, islice, product
from operator import itemgetter
from typing import NamedTuple

from meshnode.base.times import LATEST
from meshnode.code.tree import WorkTree
from meshnode.log import entries
from meshnode.log.database import select_in
from meshnode.log.entries import Entry
from meshnode.memory import note_tables, weights
from meshnode.memory.forgets import Forget, Forgets
from meshnode.memory.history import History
from meshnode.memory.lineage import Lineage
from meshnode.memory.names import Edge, Entity, new_edge, new_entity
from meshnode.memory.occurrences import Data, Effect, canonical_data, effect_of
from meshnode.memory.projection import NEVER, NOT_LEARNED, URGENT, tie_of
from meshnode.memory.settings import Settings
from meshnode.memory.timeline import Timeline
from meshnode.memory.vocabulary import RELATIONS, Kind, OccurrenceType, Pace
from meshnode.memory.weights import WEAKENS, Observation

UNLIMITED = -1  # as SQLite reads a LIMIT

_ONE_WINDOW = """
    SELECT * FROM (
        SELECT at, tie, position, local, type, pace, strength, spread FROM memory_observations
        WHERE key = ? AND local = ? AND at > ? ORDER BY at DESC, tie DESC LIMIT ?
    )
"""
_BOTH_WINDOWS = f"{_ONE_WINDOW} UNION ALL {_ONE_WINDOW}"
_NEWEST_FIRST = """
    SELECT at, tie, position, local, type, pace, strength, spread FROM memory_observations
    WHERE key = ? AND local = ? AND at <= ? ORDER BY at DESC, tie DESC
"""
_MAX_SET_ASIDE = 20_000  # misdated or forgotten rows, in one question
_TIES = 1 << 64
_WINDOW_ENDS = """
    SELECT (SELECT max(at) FROM memory_observations WHERE key = :key AND local = 0),
           (SELECT max(at) FROM memory_observations WHERE key = :key AND local = 1)
"""
_RECENT_EDGES = """
    SELECT newest, source, target, relation FROM memory_edges
    {index} WHERE {end} = ? AND pace = ? {among}
    ORDER BY newest DESC, {other_end} DESC, relation DESC
"""
_RECENT_FROM = _RECENT_EDGES.format(end="source", other_end="target", index="", among="")
_RECENT_LEARNED_TO = _RECENT_EDGES.format(end="target", other_end="source", index="", among="")
_RECENT_TO = _RECENT_EDGES.format(
    end="target", other_end="source", index="INDEXED BY memory_edges_to", among=f"AND {NOT_LEARNED}"
)
_ANY_PACE = f"pace IN {tuple(map(int, Pace))}"  # so that the whole of the primary key is used
_PINNED_EDGES = f"""
    SELECT source, relation, target FROM memory_pins WHERE is_pinned AND :key IN (source, target)
    UNION
    SELECT edge.source, edge.relation, edge.target
    FROM memory_pins AS pin CROSS JOIN memory_edges AS edge
    WHERE is_pinned AND edge.source = :key AND edge.target = pin.key AND {_ANY_PACE}
    UNION
    SELECT edge.source, edge.relation, edge.target
    FROM memory_pins AS pin CROSS JOIN memory_edges AS edge
    WHERE is_pinned AND edge.source = pin.key AND edge.target = :key AND {_ANY_PACE}
"""


class Pin(NamedTuple):
    """The last pin or unpin of a key."""

    is_pinned: bool = False
    at: int = NEVER  # as it claims


class State(NamedTuple):
    """What is retained of an entity or an edge: its shared and its local window, merged."""

    window: list[Observation]  # oldest first
    is_pinned: bool

    @property
    def reinforcements(self) -> list[Observation]:
        """The observations that do not weaken. With none, nothing is known of the key."""
        return [each for each in self.window if each.pace != WEAKENS]


_UNPINNED = Pin()
_observation = partial(tuple.__new__, Observation)  # as `_make`, in half the time


class Graph:
    """The knowledge graph as one transaction sees it. `with_private` includes local events.

    `tree` is the reader's work tree, if there is one.
    """

    def __init__(
        self,
        db: sqlite3.Connection,
        settings: Settings,
        now: int,
        timeline: Timeline,
        with_private: bool = True,
        tree: WorkTree | None = None,
    ) -> None:
        self.tree = tree
        self.with_private = with_private
        self.db = db
        self.settings = settings
        self.now = now
        self.timeline = timeline
        self.lineage = Lineage(db, timeline, with_private, tree)
        self.forgets = Forgets(db, timeline, with_private)
        self._history = History(db, tree)
        self._pins: dict[int, Pin] = {}
        self._has_pins = db.execute("SELECT EXISTS (SELECT * FROM memory_pins)").fetchone()[0]

    def pin(self, key: int) -> Pin:
        """The last pin or unpin of this very key."""
        if not self._has_pins:
            return _UNPINNED
        if key not in self._pins:
            query = """
                SELECT is_pinned, at FROM memory_pins WHERE key = ? AND local <= ?
                ORDER BY at DESC, tie DESC
            """
            row = self.db.execute(query, (key, self.with_private)).fetchone()
            self._pins[key] = Pin(bool(row[0]), row[1]) if row else _UNPINNED
        return self._pins[key]

    def state(self, key: int, *ends: int) -> State:
        """A key's state. For an edge, give its `ends` too, since their marks cover it."""
        keys = (key, *ends)
        is_pinned = bool(self._has_pins) and any(self.pin(each).is_pinned for each in keys)
        return State(self.observations(key, *ends, size=self.settings.window), is_pinned)

    def observations(self, key: int, *ends: int, size: int | None = None) -> list[Observation]:
        """A key's observations that are not forgotten, oldest first.

        With a `size`, those are the newest so many shared ones, and as many local ones.
        """
        if not (forgets := self.forgets.of_keys((key, *ends))):
            limit = size or UNLIMITED
            both = (key, 0, NEVER, limit, key, 1, NEVER, limit if self.with_private else 0)
            rows = sorted(self.db.execute(_BOTH_WINDOWS, both))
            is_believed = not rows or rows[-1][0] <= self.timeline.believed_through
            if is_believed and not self.forgets.may_name([row[1] for row in rows]):
                return list(map(_observation, rows))
        windows = (self._window(key, local, forgets, size) for local in self._privacies)
        return sorted(chain(*windows))

    def ties(self, key: int) -> list[int]:
        """The tie of each event that has observed a key, forgotten or not."""
        query = "SELECT tie FROM memory_observations WHERE key = ? AND local <= ?"
        return [tie for (tie,) in self.db.execute(query, (key, self.with_private))]

    @property
    def _privacies(self) -> range:
        return range(1 + self.with_private)

    def _window(
        self, key: int, local: int, forgets: Sequence[Forget], size: int | None, until: int = LATEST
    ) -> list[Observation]:
        """The newest `size` shared or local observations that no forget hides."""
        floors = (each.through for each in forgets if each.local <= local and not each.spared)
        floor, found, believed = max(floors, default=NEVER), [], 0
        for row in self.db.execute(_NEWEST_FIRST, (key, local, until)):
            claimed, tie = row[:2]
            if claimed <= floor or believed == size:
                break
            at = self.timeline.counted(claimed)
            if self.forgets.of_event(tie) or any(each.hides(at, tie, local) for each in forgets):
                continue
            believed += at == claimed
            # Misdated ones keep their order, and lose each tie with one that is believed.
            found.append(_observation(row if at == claimed else (at, claimed - _TIES, *row[2:])))
        return sorted(found)[-(size or 0) :]

    def is_forgotten(self, entry: Entry, effect: Effect) -> bool:
        """Whether an occurrence is hidden: by its id, or with all its edges, or else entities."""
        if self.forgets.of_event(tie_of(entry.id)):
            return True
        if effect.edges:
            return all(
                self.hides(entry, *self.edge_keys(edge), edge.source, edge.target)
                for edge in effect.edges
            )
        return bool(effect.entities) and all(self.hides(entry, e.key) for e in effect.entities)

    def hides(self, entry: Entry, *keys: int) -> bool:
        """Whether a forget of one of these keys, or of a file's latest name, covers the event."""
        forgets = self.forgets.of_keys({*keys, *map(self.lineage.current, keys)})
        at, tie = self.timeline.counted(entry.at), tie_of(entry.id)
        return any(each.hides(at, tie, entry.local) for each in forgets)

    def edge_keys(self, edge: Edge) -> set[int]:
        """An edge's key, and the one that it has under the latest names of its ends."""
        source, target = map(self.lineage.current, (edge.source, edge.target))
        return {edge.key, new_edge(source, edge.relation, target).key}

    def entry(self, position: int) -> Entry:
        """The event at a position."""
        return entries.at_positions(self.db, [position])[position]

    def edge_state(self, edge: Edge) -> State:
        """The state of an edge, under the names that it was stored with."""
        return self.state(edge.key, edge.source, edge.target)

    def followed(self, edge: Edge, name: int, key: int) -> Edge:
        """An edge of `name`, an earlier name of `key`, under the names that its ends have now."""
        other = self.lineage.current(edge.other_end(name))
        if (name, other) == (key, edge.other_end(name)):
            return edge
        source, target = (key, other) if edge.source == name else (other, key)
        return new_edge(source, edge.relation, target)

    def lineage_state(self, edge: Edge) -> State:
        """The edge's observations under all the names that its ends have had."""
        sources, targets = self.lineage.names(edge.source), self.lineage.names(edge.target)
        if len(sources) == len(targets) == 1:
            return self.edge_state(edge)
        covering = (edge.key, edge.source, edge.target)
        parts = []
        for (source, until), (target, also_until) in product(sources.items(), targets.items()):
            key = new_edge(source, edge.relation, target).key
            parts.append((self.state(key, source, target, *covering), min(until, also_until)))
        return self._joined(parts)

    def entity_state(self, key: int) -> State:
        """The entity's observations under all the names that it has had."""
        names = self.lineage.names(key)
        if len(names) == 1:
            return self.state(key)
        return self._joined((self.state(name, key), until) for name, until in names.items())

    def entity_window(self, key: int, until: int) -> list[Observation]:
        """The newest reinforcements of an entity up to a time, under all the names it has had."""
        found: dict[int, Observation] = {}
        size = self.settings.window
        for name, end in self.lineage.names(key).items():
            forgets = self.forgets.of_keys((name, key))
            for local in self._privacies:
                window = self._window(name, local, forgets, size, min(end, until))
                found |= {each.position: each for each in window if each.pace != WEAKENS}
        return sorted(found.values())[-size:]

    def _joined(self, parts: Iterable[tuple[State, int]]) -> State:
        """Merges the states of several names, each up to the time until which it counts."""
        observations: dict[int, Observation] = {}
        is_pinned = False
        for state, until in parts:
            observations |= {each.position: each for each in state.window if each.at <= until}
            is_pinned |= state.is_pinned
        ordered, size = sorted(observations.values()), self.settings.window
        windows = ([each for each in ordered if each.local == local][-size:] for local in (0, 1))
        return State(sorted(chain(*windows)), is_pinned)

    def in_history(self, state: State, file: int) -> State:
        """A state of `file` without the commits that the reader's history lacks.

        A tree without that file may be another project's, and so says nothing.
        """
        if not self.lineage.is_in_tree(file):
            return state
        return state._replace(window=[e for e in state.window if not self._history.lacks(e)])

    def edge_weight(self, state: State) -> float:
        """An edge's weight now, or 0 if it has faded."""
        threshold = self.settings.edge_threshold
        return weights.weight(state.window, self.now, threshold, state.is_pinned, self.settings)

    def relevance(self, state: State) -> float:
        """An entity's weight now, or 0 if it has faded."""
        threshold = self.settings.entity_threshold
        return weights.weight(state.window, self.now, threshold, state.is_pinned, self.settings)

    def evidence_sum(self, state: State) -> float:
        """How often and how lately an edge was observed, by which structure is ranked."""
        return weights.evidence_sum(state.window, self.now, state.is_pinned, self.settings)

    def last_observed(self, key: int) -> tuple[int, int]:
        """When the key was last observed by a shared event, and by a local one, or else NEVER.

        Forgotten observations count too.
        """
        shared, local = self.db.execute(_WINDOW_ENDS, {"key": key}).fetchone()
        return NEVER if shared is None else shared, NEVER if local is None else local

    def is_shared(self, key: int) -> bool:
        """Whether teammates know the key too."""
        query = "SELECT 1 FROM memory_observations WHERE key = ? AND local = 0 AND pace != ?"
        return self.db.execute(f"{query} LIMIT 1", (key, WEAKENS)).fetchone() is not None

    def known(self, entities: Iterable[Entity]) -> list[Entity]:
        """Of these entities, those that have been observed and not forgotten since."""
        return [each for each in self.spelled(entities) if self.state(each.key).reinforcements]

    def spelled(self, entities: Iterable[Entity]) -> list[Entity]:
        """These entities, each concept followed by its spellings in another letter case."""
        found = []
        for entity in entities:
            found.append(entity)
            if entity.kind is Kind.CONCEPT:
                names = note_tables.spellings(self.db, entity.name, self.with_private)
                found += [new_entity(Kind.CONCEPT, name) for name in names]
        return list(dict.fromkeys(found))

    def known_now(self, entities: Iterable[Entity]) -> list[Entity]:
        """As `known`, but each renamed file comes back under its latest name."""
        found = {}
        for entity in self.spelled(entities):
            key = entity.key
            if entity.kind is Kind.FILE:
                self.lineage.introduce(entity)
                key = self.lineage.current(key)
            if self.entity_state(key).reinforcements:
                found[key] = entity if key == entity.key else self.entities([key])[key]
        return list(found.values())

    def newest_edges(self, paces: Iterable[Pace], limit: int) -> Iterator[Edge]:
        """The edges last reinforced at these paces, newest first, `limit` for each pace.

        The paces must be among the `URGENT` ones, which alone have an index.
        """
        query = f"""
            SELECT newest, source, target, relation FROM memory_edges INDEXED BY memory_edges_urgent
            WHERE {URGENT} AND pace = ? AND local <= ? ORDER BY newest DESC
        """
        rows = [
            islice(self._by_age(self.db.execute(query, (int(pace), self.with_private))), limit)
            for pace in paces
        ]
        return (edge for _, edge in merge(*rows, key=itemgetter(0), reverse=True))

    def newest_notes(self) -> Iterator[Entry]:
        """The learnings and abandoned approaches that are not forgotten by id, newest first."""
        query = """
            SELECT at, tie, position FROM memory_notes WHERE local <= ? ORDER BY at DESC, tie DESC
        """

        def counted(row: Sequence[int]) -> int:
            return NEVER if self.forgets.of_event(row[1]) else self.timeline.counted(row[0])

        rows = in_counted_order(self.db.execute(query, (self.with_private,)), counted)
        return (self.entry(row[2]) for _, row in rows)

    def _by_age(self, rows: Iterable[Sequence[int]]) -> Iterator[tuple[int, Edge]]:
        """Orders rows of `memory_edges` by the last reinforcement that counts, newest first."""

        def edge_in(row: Sequence[int]) -> Edge:
            return new_edge(row[1], RELATIONS[row[3]], row[2])

        def counted(row: Sequence[int]) -> int:
            if not self.forgets.has_events and not self.timeline.is_misdated(row[0]):
                return row[0]
            seen = self.state(edge_in(row).key).reinforcements
            return min(seen[-1].at, row[0]) if seen else NEVER

        return ((at, edge_in(row)) for at, row in in_counted_order(rows, counted))

    def all_pinned_edges(self, limit: int) -> list[Edge]:
        """The edges of the latest `limit` pins: pinned edges, and notes on pinned entities."""
        query = """
            SELECT at, key, source, relation, target FROM memory_pins WHERE is_pinned AND local <= ?
            ORDER BY at DESC, key
        """
        rows = self.db.execute(query, (self.with_private,))
        pins = in_counted_order(rows, lambda row: self.timeline.counted(row[0]))
        edges = []
        for _, (_, key, *edge) in islice(pins, limit):
            if edge[0] is not None:
                edges += _edges([edge])
                continue
            for pace in (Pace.CAUTION, Pace.DECIDED, Pace.LEARNED):
                edges += [each for _, each in self.recent_edges(key, pace, 2)]
        return edges

    def recent_edges(self, key: int, pace: Pace, limit: int) -> Iterator[tuple[int, Edge]]:
        """Up to twice `limit` edges from and to an entity, with their times, newest first."""
        queries = (_RECENT_FROM, _RECENT_LEARNED_TO if pace == Pace.LEARNED else _RECENT_TO)
        sides = [self.db.execute(query, (key, int(pace))) for query in queries]
        edges = self._by_age(merge(*sides, reverse=True))
        return edges if limit == UNLIMITED else islice(edges, 2 * limit)

    def pinned_edges(self, key: int) -> list[Edge]:
        """An entity's edges that have a pin on themselves or on their other end."""
        return _edges(self.db.execute(_PINNED_EDGES, {"key": key})) if self._has_pins else []

    def may_hide_pins(self, key: int) -> bool:
        """Whether `pinned_edges` may miss some: the key is pinned itself, or a renamed file is."""
        if not self._has_pins:
            return False
        query = """
            SELECT 1 FROM memory_pins WHERE is_pinned AND (
                key = ? OR EXISTS (
                    SELECT * FROM memory_renames
                    WHERE old IN (key, source, target) OR new IN (key, source, target)
                )
            )
        """
        return self.db.execute(query, (key,)).fetchone() is not None

    def edges_of(self, key: int) -> list[Edge]:
        """Every edge from or to an entity, faded and forgotten ones too."""
        query = """
            SELECT source, relation, target FROM memory_edges WHERE source = :key
            UNION
            SELECT source, relation, target FROM memory_edges WHERE target = :key
        """
        return _edges(self.db.execute(query, {"key": key}))

    def all_edges(self, limit: int = UNLIMITED) -> list[Edge]:
        """Every edge, or the newest `limit`, once for each pace. Faded and forgotten ones too."""
        query = """
            SELECT source, relation, target FROM memory_edges WHERE local <= ?
            ORDER BY newest DESC, source, target, relation LIMIT ?
        """
        return _edges(self.db.execute(query, (self.with_private, limit)))

    def all_named_keys(self, limit: int = UNLIMITED) -> list[int]:
        """The key of every entity whose name is stored: all but the long texts of notes."""
        query = "SELECT DISTINCT key FROM memory_entities ORDER BY key LIMIT ?"
        return [key for (key,) in self.db.execute(query, (limit,))]

    def entities(self, keys: Iterable[int]) -> dict[int, Entity]:
        """The entities with these keys, by key. Each must have been reinforced at some time."""
        wanted = set(keys)
        # The shared spelling comes last, and so wins.
        query = "SELECT key, kind, name FROM memory_entities WHERE key IN (?) ORDER BY local DESC"
        rows = select_in(self.db, query, list(wanted))
        found = {key: Entity(key, Kind(kind), name) for key, kind, name in rows}
        for key in wanted - found.keys():
            found[key] = self._entity_from_event(key)
        return found

    def _entity_from_event(self, key: int) -> Entity:
        (position,) = self.db.execute(
            """
            SELECT position FROM memory_observations WHERE key = ? AND pace != ?
            ORDER BY local, at, tie LIMIT 1
            """,
            (key, WEAKENS),
        ).fetchone()
        effect = effect_of(*words_in(entries.at_positions(self.db, [position])[position]))
        return next(entity for entity in effect.entities if entity.key == key)


def in_counted_order(
    rows: Iterable[Sequence[int]], counted: Callable[[Sequence[int]], int]
) -> Iterator[tuple[int, Sequence[int]]]:
    """Takes rows that start with a claimed time, newest first, and orders them by a counted one.

    That is never later. A row for which it is NEVER is left out.
    """
    waiting: list[tuple[int, int, Sequence[int]]] = []
    set_aside = 0
    for row in rows:
        while waiting and -waiting[0][0] > row[0]:
            age, _, ready = heappop(waiting)
            yield -age, ready
        if (at := counted(row)) == row[0]:
            yield at, row
        elif (set_aside := set_aside + 1) > _MAX_SET_ASIDE:
            break
        elif at != NEVER:
            heappush(waiting, (-at, set_aside, row))
    yield from ((-age, row) for age, _, row in sorted(waiting))


def words_in(entry: Entry) -> tuple[OccurrenceType, Data]:
    """An occurrence's type and canonical data, without its long lists of files."""
    type_, payload = OccurrenceType(entry.kind), json.loads((entry.payload or b"").decode())
    return type_, canonical_data(type_, payload | {"files": [], "deleted": None, "renames": None})


def name_of(db: sqlite3.Connection, key: int) -> str:
    """An entity's name. A long text, or a name that was purged, is just said to be one."""
    row = db.execute("SELECT name FROM memory_entities WHERE key = ?", (key,)).fetchone()
    return row[0] if row else "(a long or purged text)"


def count_occurrences(db: sqlite3.Connection, with_private: bool = False) -> int:
    """The number of valid occurrences."""
    query = "SELECT total(occurrences) FROM memory_totals WHERE local <= ?"
    return int(db.execute(query, (with_private,)).fetchone()[0])


def _edges(rows: Iterable[Sequence[int]]) -> list[Edge]:
    return [new_edge(source, RELATIONS[relation], target) for source, relation, target in rows]
