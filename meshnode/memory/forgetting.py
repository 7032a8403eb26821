"""Makes the events of a forget and of an unforget. `forgets.py` reads their outcome."""

from collections.abc import Iterable, Sequence

from meshnode.base.text import describe
from meshnode.errors import InputError, NotFoundError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import Event, decode_payload, new_event
from meshnode.memory import mark_targets, marks, note_tables
from meshnode.memory.graph import Graph
from meshnode.memory.mark_targets import Aim
from meshnode.memory.marks import Mark, MarkType
from meshnode.memory.names import Edge, Entity
from meshnode.memory.projection import tie_of
from meshnode.memory.vocabulary import Relation

Plan = tuple[Aim, list[Event]]  # what is affected, and the events to write


def forget(
    graph: Graph,
    name: str,
    readings: Sequence[Entity],
    relation: Relation | None,
    targets: Sequence[Entity] | None,
) -> Plan:
    """Plans the forget of a name or an id, narrowed to a relation and targets if given."""
    is_id = entries.is_id_prefix(name) and not graph.known_now(readings)
    if is_id and relation is None and targets is None:
        return _forget_event(graph, entries.find(graph.db, name))
    aim = mark_targets.aim_at(graph, name, readings, relation, targets)
    return aim, _fresh(graph, mark_targets.events_for(graph, MarkType.FORGET, aim, 1.0))


def unforget(
    graph: Graph,
    name: str,
    readings: Sequence[Entity],
    relation: Relation | None,
    targets: Sequence[Entity] | None,
) -> Plan:
    """Plans the undoing of a forget, with the arguments of `forget`."""
    aim = mark_targets.forgotten_under(graph, readings, relation, targets)
    if entries.is_id_prefix(name) and not aim.entities and not aim.edges:
        return _unforget_event(graph, entries.find(graph.db, name))
    return _unforget_name(graph, name, aim.entities, aim.edges)


def _forget_event(graph: Graph, entry: Entry) -> Plan:
    """Hides one event, and its confirmations if it is a note.

    Older nodes are given the edges on which they can hide just those.
    """
    effect = mark_targets.effect_in(entry)
    hidden = [entry, *note_tables.confirmations(graph.db, entry.id)]
    hidden = [each for each in hidden if each.local == entry.local]
    edges = dict.fromkeys(edge for each in hidden for edge in mark_targets.effect_in(each).edges)
    alone = [edge for edge in edges if _is_alone(graph, edge, hidden)]
    through = max(each.at for each in hidden) if alone else 0
    ids = [each.id for each in hidden]
    mark = Mark(MarkType.FORGET, (), alone[: marks.MAX_MARK_EDGES], 1.0, through, ids)
    entities = [] if effect.edges else [each.key for each in effect.entities]
    return Aim(entities, effect.edges), _fresh(graph, marks.to_events(mark, graph.now, entry.local))


def _is_alone(graph: Graph, edge: Edge, hidden: Sequence[Entry]) -> bool:
    """Whether a forget of the edge through these events' time would hide no other that shows."""
    through, positions = max(each.at for each in hidden), {each.position for each in hidden}
    if graph.timeline.is_misdated(through):
        return False
    return all(
        each.position in positions or each.at > through or each.local < hidden[0].local
        for each in graph.observations(edge.key, edge.source, edge.target)
    )


def _fresh(graph: Graph, events: Iterable[Event]) -> list[Event]:
    """Dates each forget so that it is no repeat of one that has been undone."""
    dated = []
    for event in events:
        while entries.positions_of(graph.db, [event.id]):
            event = new_event(event.kind, event.at + 1, event.payload or b"", local=event.local)
        dated.append(event)
    return dated


def _unforget_event(graph: Graph, entry: Entry) -> Plan:
    """Undoes a forget, or brings an occurrence back from all the forgets that hide it."""
    if entry.kind == MarkType.FORGET:
        is_in_force = entry.payload and not graph.forgets.is_undone(entry.id)
        return _undo(graph, [entry.id] if is_in_force else [], entry.id.hex()[:12])
    effect, tie = mark_targets.effect_in(entry), tie_of(entry.id)
    keys = {each.key for each in effect.entities}
    keys |= {end for edge in effect.edges for end in (edge.source, edge.target)}
    keys |= {graph.lineage.current(key) for key in keys}
    at = graph.timeline.counted(entry.at)

    def hiding(keys: Iterable[int]) -> set[bytes]:
        return {f.id for f in graph.forgets.of_keys(keys) if f.hides(at, tie, entry.local)}

    whole = sorted(graph.forgets.of_event(tie))
    wider = hiding(keys) | hiding(key for e in effect.edges for key in graph.edge_keys(e))
    if not wider:
        return _undo(graph, whole, entry.id.hex()[:12])
    mark = Mark(MarkType.UNFORGET, (), (), events=[entry.id], undoes=[*whole, *wider])
    entities = [] if effect.edges else [each.key for each in effect.entities]
    return Aim(entities, effect.edges), marks.to_events(mark, graph.now, entry.local)


def _unforget_name(graph: Graph, name: str, keys: Sequence[int], edges: Sequence[Edge]) -> Plan:
    """Undoes the forgets of these entities, or if there are none, of the edges and their events."""
    found = [each.id for each in graph.forgets.of_keys(keys)]
    if not found:
        found = [each.id for each in graph.forgets.of_keys(edge.key for edge in edges)]
        for key in (*keys, *(edge.key for edge in edges)):
            found += [mark for tie in graph.ties(key) for mark in graph.forgets.of_event(tie)]
    return _undo(graph, found, describe(name))


def _undo(graph: Graph, ids: Sequence[bytes], what: str) -> Plan:
    if not ids:
        raise NotFoundError(f"{what} is not forgotten; `meshnode log` lists the forgets")
    positions = list(entries.positions_of(graph.db, ids).values())
    entities: set[int] = set()
    edges: set[Edge] = set()
    events = []
    for entry in entries.at_positions(graph.db, positions).values():
        forget = marks.from_payload(MarkType.FORGET, decode_payload(entry.payload or b""))
        entities.update(forget.entities)
        edges.update(forget.edges)
        for hidden in entries.positions_of(graph.db, forget.events).values():
            try:
                edges.update(mark_targets.effect_in(graph.entry(hidden)).edges)
            except (InputError, NotFoundError):  # it has been purged since
                continue
        mark = Mark(MarkType.UNFORGET, (), (), undoes=[entry.id])
        events += marks.to_events(mark, graph.now, entry.local)
    return Aim(sorted(entities), sorted(edges)), events
