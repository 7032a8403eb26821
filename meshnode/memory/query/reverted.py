"""What was tried on a file and undone.

The reader's git history says which reverts stand. One is told only while the log has its commit, so
forgetting or purging that commit hides it.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from meshnode.base.times import DAY
from meshnode.code import reverts
from meshnode.memory.contexts import Relationship, Source
from meshnode.memory.graph import Graph, words_in
from meshnode.memory.names import Entity, new_entity
from meshnode.memory.query.repository_lines import RevertLine
from meshnode.memory.vocabulary import GIT_AUTHOR, Kind, Pace, Relation, Section

LASTS = 730 * DAY
MAX_LATER_COMMITS = 30  # of the file; after these, it is no longer the code that was tried on
IN_A_HINT = 2

_IN_A_CONTEXT = 5
_MAX_IN_FULL = 20


def on(graph: Graph, known: Sequence[Entity], limit: int | None) -> list[RevertLine]:
    """The newest reverts on the files among `known`. With no `limit`, the old ones too."""
    lines = (
        line
        for each in known
        if each.kind is Kind.FILE and graph.with_private
        for line in _lines(graph, each, with_old=limit is None)
    )
    return list(islice(lines, limit or _MAX_IN_FULL))


def among(
    told: Iterable[Relationship], graph: Graph, known: Sequence[Entity], in_full: bool
) -> Iterator[Relationship]:
    """A context's entries, with the reverts ahead of its structure."""
    lines = on(graph, known, None if in_full else _IN_A_CONTEXT)
    for each in told:
        if each.section is Section.STRUCTURE:
            yield from lines
            lines = []
        yield each
    yield from lines


def _lines(graph: Graph, file: Entity, with_old: bool) -> Iterator[RevertLine]:
    if graph.tree is None:
        return
    names = graph.lineage.names(file.key)
    since = graph.now - LASTS
    if not with_old and max(graph.last_observed(key)[0] for key in names) < since:
        return  # which spares git
    for revert in reverts.standing(graph.tree):
        if revert.at > graph.now or (revert.at < since and not with_old):
            continue
        keys = {new_entity(Kind.FILE, name).key: name for name in revert.files}
        key = next(
            (key for key, until in names.items() if key in keys and revert.at <= until), None
        )
        if key is None:
            continue
        seen = (each for name in names for each in graph.observations(name, file.key))
        commits = {each.position: each.at for each in seen if each.pace == Pace.COMMITS}
        later = sum(at > revert.at for at in commits.values())
        if not with_old and later > MAX_LATER_COMMITS:
            continue
        twins = (graph.entry(position) for position, at in commits.items() if at == revert.at)
        entry = next((e for e in twins if words_in(e)[1]["message"] in revert.subjects), None)
        if entry and not reverts.has_landed_again(graph.tree, revert, keys[key]):
            said = revert.reason or revert.subjects[0]
            source = Source(entry.id.hex(), said, GIT_AUTHOR, revert.at, entry.local)
            ends = (file.name, Kind.FILE, Relation.TRIED_FAILED, revert.undone, Kind.PATTERN)
            weight = round(max(1 - (graph.now - revert.at) / LASTS, 0), 2)
            line = RevertLine(*ends, weight, 1, (source,), is_pinned=False, distance=1)
            line.commit, line.reason, line.later = revert.commit, revert.reason, later
            yield line
