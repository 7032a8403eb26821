"""Which files change along with a given one."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

from meshnode.memory.graph import Graph
from meshnode.memory.names import Entity
from meshnode.memory.vocabulary import SECTIONS, Kind, Pace, Section

_MIN_CANDIDATES = 64
_CANDIDATES_PER_RELATED_FILE = 10


def related(graph: Graph, start: Sequence[Entity], limit: int) -> list[str]:
    """The files with the most evidence of a structural tie to `start`. Faded ties count too."""
    start = graph.known(start)
    wanted = max(_MIN_CANDIDATES, limit * _CANDIDATES_PER_RELATED_FILE)
    own = {entity.key for entity in start}
    scores: defaultdict[int, float] = defaultdict(float)
    for entity in start:
        edges = set(graph.pinned_edges(entity.key))
        for pace in (Pace.STRUCTURE, Pace.COMMITS):
            edges.update(e for _, e in islice(graph.recent_edges(entity.key, pace, wanted), wanted))
        for edge in sorted(edges):
            other = edge.other_end(entity.key)
            if SECTIONS[edge.relation] is Section.STRUCTURE and other not in own:
                scores[other] += graph.evidence_sum(graph.edge_state(edge))
    entities = graph.entities(key for key, score in scores.items() if score)
    files = [entity for entity in entities.values() if entity.kind is Kind.FILE]
    files.sort(key=lambda file: (-scores[file.key], file.name))
    return [file.name for file in files[:limit]]
