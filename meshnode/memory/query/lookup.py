"""Gathers the findings for the context of a name: a file, a symbol, a folder or a concept."""

from collections.abc import Sequence
from itertools import islice

from meshnode.errors import InputError
from meshnode.memory import note_tables
from meshnode.memory.contexts import Context
from meshnode.memory.graph import Graph
from meshnode.memory.names import Entity
from meshnode.memory.notes import Judged, Notes
from meshnode.memory.query import traversal
from meshnode.memory.query.told_notes import LIVE, MAX_JUDGED, ON_REQUEST, Teller
from meshnode.memory.query.traversal import Finding
from meshnode.memory.vocabulary import Kind


def look_up(
    graph: Graph,
    notes: Notes,
    readings: Sequence[Entity],
    known: Sequence[Entity],
    depth: int,
    budget: int | None,
    in_full: bool,
) -> tuple[Context, list[Finding]]:
    """A context with no relationships yet, and the findings to fill it with, by priority.

    `known` is what the graph knows of the `readings` now. `in_full` adds what has faded, and the
    notes that are gone or replaced.
    """
    walk = traversal.EdgeWalk(graph, known, depth, budget, faded=in_full)
    asked = (known or readings)[0]
    teller = Teller(graph, notes, ON_REQUEST if in_full else LIVE, faded=in_full)
    name = asked.name
    covering: list[Judged] = []
    if depth and any(each.kind is Kind.FILE for each in readings):
        name, covering = _covering(graph, notes, asked, None if budget is None else MAX_JUDGED)
    findings = teller.about(asked.name if known else name, walk.findings, covering)
    if findings and not known:
        relevance = max(each.weight for each in findings)
        kind = asked.kind if name == asked.name and "::" not in name else Kind.FILE
        return Context(name, kind, relevance, True, False), findings
    return traversal.heading(graph, readings[0], known, walk), findings


def _covering(
    graph: Graph, notes: Notes, asked: Entity, limit: int | None
) -> tuple[str, list[Judged]]:
    """The code that a name means, and the notes on it, on what is in it, and on what has it."""
    tree, name = graph.tree, asked.name
    if not note_tables.has_notes(graph.db):
        return name, []
    from meshnode.code import subjects

    try:
        subject = subjects.resolve(tree, name)
    except InputError:  # it is ambiguous
        return name, []
    match subject.scope:
        case "file":
            found = notes.covering(subject.name, limit)
            if symbol := subject.symbol or name.partition("::")[2]:
                return f"{subject.name}::{symbol}", [e for e in found if _bears_on(e, symbol)]
            return subject.name, found
        case "folder" | "glob":
            stored = [
                each
                for each in notes.subjects()
                if subjects.covers(None, subject.name, each)
                or subjects.covers(None, each, subject.name)
            ]
            return subject.name, list(islice(notes.about(stored), limit))
    return name, list(islice(notes.on_concept(name), limit))


def _bears_on(note: Judged, symbol: str) -> bool:
    """Whether a note is on a symbol, on a part of it, or on something that has it."""
    if note.symbol is None:
        return True
    return f".{symbol}." in f".{note.symbol}." or symbol.startswith(f"{note.symbol}.")
