"""The knowledge graph, or a part of it, as Graphviz, Mermaid or JSON."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from meshnode.base.text import one_line
from meshnode.memory.contexts import SHORT_ID_DIGITS
from meshnode.memory.graph import UNLIMITED, Graph
from meshnode.memory.names import Entity, format_key
from meshnode.memory.notes import Notes
from meshnode.memory.query.told_notes import LIVE, ON_REQUEST, Teller
from meshnode.memory.query.traversal import (
    LOOKS_PER_CANDIDATE,
    EdgeWalk,
    Finding,
    assess,
    by_priority,
)
from meshnode.memory.vocabulary import SYMMETRIC, Kind, Section

_CUT = "This is only a part of the graph; name a file or a concept, or raise the limit."
_MAX_LABEL_LENGTH = 80
_COLOURS = {Section.CAUTION: "firebrick", Section.KNOWLEDGE: "steelblue", Section.STRUCTURE: "gray"}


@dataclass(frozen=True, slots=True)
class Drawing:
    """Some entities of the knowledge graph and the edges between them, ready to print."""

    entities: dict[Entity, float]  # each with its relevance
    findings: Sequence[Finding]  # the edges, with their weights
    is_truncated: bool = False  # whether a limit may have left something out

    def to_json(self) -> dict[str, object]:
        """The entities and relationships as JSON values."""
        names = {entity.key: entity.name for entity in self.entities}
        return {
            "truncated": self.is_truncated,
            "entities": [
                {"id": format_key(key), "kind": kind.value, "name": name, "relevance": relevance}
                for (key, kind, name), relevance in self.entities.items()
            ],
            "relationships": [
                {
                    "source": names[each.edge.source],
                    "source_id": format_key(each.edge.source),
                    "relation": each.edge.relation.value,
                    "target": names[each.edge.target],
                    "target_id": format_key(each.edge.target),
                    "weight": each.weight,
                    "observations": len(each.state.reinforcements),
                }
                | _note_json(each)
                for each in self.findings
            ],
        }

    def to_dot(self) -> str:
        """The graph in Graphviz's DOT language."""
        lines = ["digraph memory {", "  rankdir=LR;"]
        if self.is_truncated:
            lines.append(f'  label="{_CUT}";')
        for entity in self.entities:
            shape = "box" if entity.kind is Kind.FILE else "ellipse"
            # Graphviz reads both backslash escapes and HTML entities in a label.
            label = re.sub(r'["\\]', r"\\\g<0>", _label(entity)).replace("&", "&amp;")
            lines.append(f'  {_id(entity.key)} [label="{label}", shape={shape}];')
        for finding in self.findings:
            edge = finding.edge
            direction = ", dir=none" if edge.relation in SYMMETRIC else ""
            style = f"color={_COLOURS[finding.section]}{direction}"
            ends = f"{_id(edge.source)} -> {_id(edge.target)}"
            lines.append(f'  {ends} [label="{_caption(finding)}", {style}];')
        return "\n".join([*lines, "}"])

    def to_mermaid(self) -> str:
        """The graph as a Mermaid flowchart."""
        lines = ["flowchart LR"]
        if self.is_truncated:
            lines.append(f'  cut>"{_CUT}"]')
        for entity in self.entities:
            label = re.sub(r"[^\w ./,…-]", lambda match: f"#{ord(match[0])};", _label(entity))
            shape = f'["{label}"]' if entity.kind is Kind.FILE else f'(["{label}"])'
            lines.append(f"  {_id(entity.key)}{shape}")
        for finding in self.findings:
            edge = finding.edge
            arrow = "---" if edge.relation in SYMMETRIC else "-->"
            lines.append(f'  {_id(edge.source)} {arrow}|"{_caption(finding)}"| {_id(edge.target)}')
        return "\n".join(lines)


def draw(
    graph: Graph,
    notes: Notes,
    around: Sequence[Entity] | None,
    depth: int,
    faded: bool,
    limit: int | None = None,
) -> Drawing:
    """Collects the whole graph, or the part within `depth` of the entities `around`.

    With a `limit`, it takes that many edges at most: of the newest, those that matter most.
    """
    if around is None:
        looks = limit * LOOKS_PER_CANDIDATE if limit else UNLIMITED
        edges, loose = graph.all_edges(looks), graph.all_named_keys(looks)
        assessed = (assess(graph, edge, edge.source, 1, faded) for edge in dict.fromkeys(edges))
        findings, is_cut = list(filter(None, assessed)), looks in (len(edges), len(loose))
    else:
        walk = EdgeWalk(graph, around, depth, None, faded, limit=limit)
        findings, is_cut = walk.findings, walk.is_partial
        loose = [entity.key for entity in around]
    if limit and len(findings) > limit:
        findings, is_cut = by_priority(findings)[:limit], True
    if is_cut and around is None and findings:
        loose = []  # they may be the ends of what was left out
    withheld = {each.edge.target for each in findings}
    findings = Teller(graph, notes, ON_REQUEST if faded else LIVE, faded).sifted(findings)
    if limit and len(findings) > limit:  # an edge may tell several notes
        findings, is_cut = findings[:limit], True
    withheld -= {each.edge.target for each in findings}
    loose = [key for key in loose if around is not None or key not in withheld]
    ends = {end for each in findings for end in (each.edge.source, each.edge.target)}
    entities = {}
    for entity in sorted(graph.entities({*ends, *loose}).values(), key=lambda each: each[1:]):
        state = graph.state(entity.key)
        relevance = graph.relevance(state)
        is_alive = relevance or (faded and state.reinforcements)
        if entity.key in ends or (is_alive and not _is_forgotten(graph, entity)):
            entities[entity] = relevance
    return Drawing(entities, sorted(findings, key=lambda each: each.edge[1:]), is_cut)


def _is_forgotten(graph: Graph, entity: Entity) -> bool:
    """Whether an entity, such as a note's text, is known only as the target of forgotten edges."""
    edges = [] if entity.kind is Kind.FILE else graph.edges_of(entity.key)
    return bool(edges) and not any(
        edge.source == entity.key or graph.lineage_state(edge).reinforcements for edge in edges
    )


def _id(key: int) -> str:
    return f"n{format_key(key)}"


def _label(entity: Entity) -> str:
    name = one_line(entity.name)
    if entity.kind is Kind.FILE or len(name) <= _MAX_LABEL_LENGTH:
        return name
    return name[: _MAX_LABEL_LENGTH - 1] + "…"


def _caption(finding: Finding) -> str:
    words = [f"{finding.edge.relation} {finding.weight:.2f}"]
    for note in finding.notes[:1]:
        words.append(note.id[:SHORT_ID_DIGITS])
        if note.state != "current" or note.conflicts:
            words.append("in conflict" if note.state == "current" else note.state)
    return ", ".join(words)


def _note_json(finding: Finding) -> dict[str, object]:
    if not finding.notes:
        return {}
    note = finding.notes[0]
    return {"id": note.id, "state": note.state, "detail": note.detail, "symbol": note.symbol}
