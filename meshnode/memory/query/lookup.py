"""Gathers the findings for the context of a name: a file, a symbol, a folder or a concept."""

from collections.abc import Sequence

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
    depth: int,
    budget: int | None,
    in_full: bool,
) -> tuple[Context, list[Finding]]:
    """A context with no relationships yet, and the findings to fill it with, by priority.

    `in_full` adds what has faded, and the notes that are gone or replaced.
    """
    known = graph.known_now(readings)
    walk = traversal.EdgeWalk(graph, known, depth, budget, faded=in_full)
    asked = (known or readings)[0]
    teller = Teller(graph, notes, ON_REQUEST if in_full else LIVE, faded=in_full)
    covering = _covering(graph, notes, asked) if depth else []
    findings = teller.about(asked.name, walk.findings, covering)
    if findings and not known:
        relevance = max(each.weight for each in findings)
        return Context(asked.name, asked.kind, relevance, True, False), findings
    return traversal.heading(graph, readings[0], known, walk), findings


def _covering(graph: Graph, notes: Notes, asked: Entity) -> list[Judged]:
    return notes.covering(asked.name, MAX_JUDGED) if asked.kind is Kind.FILE else []
