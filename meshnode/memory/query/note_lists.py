"""Lists notes for review, and finds those that a new one may repeat or contradict."""

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.code import subjects
from meshnode.errors import InputError
from meshnode.memory import likeness
from meshnode.memory.graph import Graph
from meshnode.memory.note_results import Note
from meshnode.memory.notes import STATES, Judged, Notes, grouped
from meshnode.memory.vocabulary import DEFINITIONS, OccurrenceType

_MAX_SIMILAR = 3
_MIN_OVERLAP = 0.25


def listed(
    graph: Graph,
    notes: Notes,
    subject: str | None,
    author: str | None,
    since: int,
    state: str | None,
    every_state: bool,
) -> list[Note]:
    """Returns what `Memory.notes` does."""
    if state is not None and state not in STATES:
        raise InputError(f"the state is one of {', '.join(STATES)}, not {describe(state)}")
    found = notes.newest(since=since) if subject is None else _on(graph, notes, subject)
    wanted = {
        each.id: each
        for each in found
        if each.at >= since
        and author in (None, each.author)
        and (each.state == state if state else every_state or each.is_live)
    }
    ordered = sorted(wanted.values(), key=lambda each: (each.at, each.id), reverse=True)
    return list(map(as_result, ordered if every_state else grouped(ordered)))


def _on(graph: Graph, notes: Notes, given: str) -> list[Judged]:
    """The notes that were written on a name, and those on the code that it means."""
    found = list(notes.on_concept(given))
    try:
        subject = subjects.resolve(graph.tree, given)
    except InputError:
        if found:
            return found
        raise
    match subject.scope:
        case "file":
            found += [*notes.covering(subject.name, None), *notes.about([subject.name])]
            if name := subject.symbol or given.partition("::")[2]:
                return [e for e in found if e.subject == given or _is_part(e.symbol, name)]
        case "folder" | "glob":
            inside = [each for each in notes.subjects() if _has(graph, subject, each)]
            found += notes.about(inside)
    return found


def _is_part(symbol: str | None, name: str) -> bool:
    return symbol is not None and f".{name}." in f".{symbol}."


def _has(graph: Graph, wide: subjects.Subject, name: str) -> bool:
    if wide.scope == "folder":
        return f"{name}/".startswith(f"{wide.name.rstrip('/')}/")
    return name == wide.name or subjects.covers(graph.tree, wide.name, name) is not None


def similar(notes: Notes, new: Judged) -> list[Note]:
    """The live notes on a new one's subject that are most like it, its rivals first."""

    def score(other: Judged) -> float:
        is_same_symbol = new.symbol is not None and other.symbol == new.symbol
        are_decisions = other.type is new.type is OccurrenceType.DECISION
        bonus = _MIN_OVERLAP * (is_same_symbol or (are_decisions and other.symbol == new.symbol))
        return likeness.overlap(new.text, other.text) + bonus + 2 * (other.id in new.conflicts)

    rivals = filter(None, (notes.get(bytes.fromhex(each)) for each in new.conflicts))
    others = {e.id: e for e in (*rivals, *notes.beside(new)) if e.is_live and e.id != new.id}
    ranked = sorted(grouped(others.values()), key=score, reverse=True)[:_MAX_SIMILAR]
    return [as_result(each) for each in ranked if score(each) >= _MIN_OVERLAP]


def as_result(note: Judged) -> Note:
    """A note as users get it."""
    return Note(
        id=note.id,
        subject=note.subject,
        symbol=note.symbol,
        text=note.text,
        author=note.author,
        at=times.to_datetime(note.at),
        state=note.state,
        detail=note.detail,
        kind=DEFINITIONS[note.type].searched.label,
        private=note.private,
        conflicts=note.conflicts,
        duplicates=note.duplicates,
    )
