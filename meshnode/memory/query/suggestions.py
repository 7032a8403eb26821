"""Names that someone may have meant by one that is unknown."""

import posixpath
from collections import defaultdict
from difflib import get_close_matches

from meshnode.memory.graph import Graph
from meshnode.memory.names import new_entity
from meshnode.memory.vocabulary import Kind

MAX_SUGGESTIONS = 3

_MAX_COMPARED = 20_000
_MAX_NAME_LENGTH = 200
_CUTOFF = 0.75


def near_matches(graph: Graph, name: str) -> tuple[str, ...]:
    """A few known names that are close to `name`.

    First come the same name in another folder or letter case, then misspellings, then longer names.
    """
    if len(name) > _MAX_NAME_LENGTH:
        return ()
    rows = graph.db.execute(
        """
        SELECT kind, name FROM memory_entities
        WHERE local <= ? AND (kind = 'file' OR length(name) <= 2 * ? + 16) LIMIT ?
        """,
        (graph.with_private, len(name), _MAX_COMPARED),
    )
    by_ending: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
    for kind, known in rows:
        by_ending[_ending(known)].append((kind, known))
    wanted = _ending(name)
    endings = get_close_matches(wanted, by_ending, 4 * MAX_SUGGESTIONS, _CUTOFF)
    if len(wanted) > 2:
        endings += sorted((each for each in by_ending if wanted in each), key=len)[:12]
    found: dict[str, None] = {}
    for ending in endings:
        alike = {known: kind for kind, known in by_ending[ending]}
        for known in get_close_matches(name, alike, MAX_SUGGESTIONS, 0):
            entity = new_entity(Kind(alike[known]), known)
            if graph.known([entity]) and not graph.lineage.is_gone(entity.key):
                found[known] = None
    return tuple(found)[:MAX_SUGGESTIONS]


def _ending(name: str) -> str:
    return posixpath.basename(name).casefold()
