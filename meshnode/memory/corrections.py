"""Makes the events that replace a note or confirm it. `notes.py` reads their outcome."""

from collections.abc import Iterator, Sequence

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.code.subjects import Subject
from meshnode.errors import InputError, NotFoundError
from meshnode.log import entries
from meshnode.log.events import Event, decode_payload, encode_payload, new_event
from meshnode.memory import marks, note_events, note_tables
from meshnode.memory.graph import Graph
from meshnode.memory.marks import Mark, MarkType
from meshnode.memory.names import Edge
from meshnode.memory.note_results import ID_DIGITS
from meshnode.memory.notes import Judged, Notes, Version
from meshnode.memory.occurrences import effect_of
from meshnode.memory.projection import NEVER
from meshnode.memory.vocabulary import OccurrenceType

_NOT_CONFIRMED = ("anchor", "replaces")


def find(graph: Graph, notes: Notes, prefix: object) -> Judged:
    """The note whose id, or whose confirmation's id, starts with `prefix`."""
    if not isinstance(prefix, str) or not entries.is_id_prefix(prefix.strip()):
        raise InputError(f"{describe(prefix)} is not a note's id; `meshnode notes` lists them")
    try:
        note = notes.at(entries.find(graph.db, prefix.strip()).position)
    except NotFoundError:
        note = None
    if note is None:
        raise NotFoundError(f"no note has the id {prefix.strip()}; `meshnode notes` lists them")
    return note


def keys_of(event: Event) -> tuple[int, int, int]:
    """The keys of a note's edge and of its two ends. A forget of any of them hides the note."""
    (edge,) = effect_of(OccurrenceType(event.kind), decode_payload(event.payload or b"")).edges
    return edge.key, edge.source, edge.target


def after_forgets(graph: Graph, event: Event) -> Event:
    """Dates a note after any forget that would otherwise hide it.

    That can happen when a fast clock dated what was forgotten.
    """
    forgets = graph.forgets.of_keys(keys_of(event))
    hidden = max((each.through for each in forgets if each.local <= event.local), default=NEVER)
    if event.at <= hidden < times.LATEST:
        return new_event(event.kind, hidden + 1, event.payload or b"", local=event.local)
    return event


def with_duplicates(notes: Notes, named: Sequence[Judged], private: bool) -> list[Judged]:
    """Adds the near-duplicates that showed as one with these notes, and would else show next."""
    found = {each.id: each for each in named}
    for note in named:
        for other in notes.beside(note):
            if other.is_live and other.gist == note.gist and (private or not other.private):
                found.setdefault(other.id, other)
    return list(found.values())[: note_tables.MAX_REPLACED]


def replacement(graph: Graph, event: Event, replaced: Sequence[Judged]) -> list[Event]:
    """A note's event as one that replaces others, followed by the marks for older nodes.

    It also names what those had replaced, so that a chain outlasts the loss of a link.
    """
    ids = [each.id for each in replaced]
    for note in replaced:
        ids += [each.hex() for each in note_tables.replaced_by(note.versions[0].data)]
    data = decode_payload(event.payload or b"")
    data["replaces"] = list(dict.fromkeys(ids))[: note_tables.MAX_REPLACED]
    shared = [v for note in replaced for v in note.versions if not (v.entry.local or event.local)]
    hidden = dict(_hidden_alone(graph, shared))
    (edge,) = effect_of(OccurrenceType(event.kind), data).edges
    at = max(event.at, hidden.get(edge, times.EARLIEST) + 1)
    events = [new_event(event.kind, at, encode_payload(data), local=event.local)]
    for edge, through in hidden.items():
        mark = Mark(MarkType.FORGET, (), [edge], through=through, is_for_older_nodes=True)
        events += marks.to_events(mark, at, local=False)
    return events


def _hidden_alone(graph: Graph, versions: Sequence[Version]) -> Iterator[tuple[Edge, int]]:
    """Each edge, and a time through which to forget it, that hides these events and no other."""
    for edge in dict.fromkeys(each.edge for each in versions):
        own = {each.entry.position: each.entry.at for each in versions if each.edge == edge}
        through = max(own.values())
        earlier = [
            each.position
            for each in graph.observations(edge.key, edge.source, edge.target)
            if each.at <= through and not each.local and each.position not in own
        ]
        is_replaced = note_tables.are_replaced(graph.db, earlier)
        if is_replaced and not graph.timeline.is_misdated(through):
            yield edge, through


def confirmation(graph: Graph, note: Judged) -> Event:
    """The event that repeats a note, anchored to the code as it is now."""
    name, first = note.id[:ID_DIGITS], note.versions[0]
    if note.state == "forgotten":
        raise InputError(f"note {name} is forgotten; `meshnode unforget {name}` brings it back")
    if note.state == "replaced":
        raise InputError(f"note {name} was {note.detail}; confirm that one, or replace it")
    data = {key: value for key, value in first.data.items() if key not in _NOT_CONFIRMED}
    data["confirms"] = note.id
    given = f"{note.subject}::{note.symbol}" if note.symbol else note.subject
    subject = note_events.subject_of({"subject": given}, given, graph.tree, strict=False)
    if note.state == "gone" or (note.state == "unmerged" and subject.warning):
        raise InputError(
            f"note {name} is about {describe(given)}, which this tree does not have;"
            f" write it anew with --replaces {name}, or forget it"
        )
    if not note.is_on_path:  # it stays a note on its concept
        subject = Subject("concept", note.subject, None, None, "")
    else:
        data["subject"] = subject.name
    at = max(graph.now, min(note.refreshed + 1, times.LATEST))
    return note_events.make(note.type, data, at, note.private, graph.tree, subject)[0]
