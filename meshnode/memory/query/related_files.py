"""Which files are likely to change along with a given one.

A candidate's score is the product of three things:

1. Evidence: how often and how lately the two changed together, as a share of the best candidate's.
2. Activity: how much and how lately the candidate has changed at all.
3. Likeness: the words that their names share, as a test and its source do, and a common folder.
"""

import math
import posixpath
from bisect import insort
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from meshnode.base.times import DAY
from meshnode.memory import weights
from meshnode.memory.graph import Graph, State, count_occurrences
from meshnode.memory.names import Edge, Entity, name_words, new_edge, new_entity, stem
from meshnode.memory.projection import NEVER
from meshnode.memory.vocabulary import SECTIONS, SYMMETRIC, Kind, Pace, Section

_MIN_CANDIDATES = 96
_CANDIDATES_PER_PLACE = 10
_FINALISTS_PER_PLACE = 4
_NAMESAKES = 8
_BUSY_FILES = 32
_LONG_HISTORY = 200  # occurrences; in a shorter one, that a file is busy says nothing

_UNSEEN_EVIDENCE = 0.03  # for a pair that has yet to change together
_IDLE_ACTIVITY = 0.02
_ACTIVITY_POWER = 0.5
_IDLE_DAYS_POWER = -0.15
_FOLDER_LIKENESS = 0.25


class Ranked(NamedTuple):
    """A file that is likely to change too."""

    name: str
    evidence: float  # 0 for a file that is there only for its name or its activity


class _Finalist(NamedTuple):
    ceiling: float  # which its score cannot pass
    merit: float  # its score, but for its activity
    key: int
    file: Ranked


def ranked(graph: Graph, start: Sequence[Entity], limit: int) -> list[Ranked]:
    """The files most likely to change with `start`, best first.

    Faded edges count too, but not the commits that the work tree's history lacks.
    Files that are deleted or not in the work tree are left out, and
    renamed ones have their new names.
    """
    lineage = graph.lineage
    known = graph.known_now(start)
    own = {entity.key for entity in known}
    asked = own or {entity.key for entity in start}
    evidence = _evidence(graph, own, max(_MIN_CANDIDATES, limit * _CANDIDATES_PER_PLACE))
    strongest = sorted(evidence, key=lambda key: (-evidence[key], key))

    def is_near(key: int) -> bool:
        return not any(lineage.is_elsewhere(key, beside) for beside in asked)

    finalists = set(islice(filter(is_near, strongest), max(limit, 10) * _FINALISTS_PER_PLACE))
    path = next((each.name for each in (*known, *start[:1]) if each.kind is Kind.FILE), "")
    guesses = _guesses(graph, path, with_busy=bool(evidence))
    finalists |= {key for key in guesses - own if not lineage.is_gone(key) and is_near(key)}
    best = max(evidence.values(), default=1.0)
    finals = []
    for key, entity in graph.entities(finalists).items():
        if entity.kind is Kind.FILE:
            found = evidence.get(key, 0.0)
            merit = (found / best + _UNSEEN_EVIDENCE) * math.exp(_likeness(path, entity.name))
            ceiling = merit * _most_activity(graph, key)
            finals.append(_Finalist(ceiling, merit, key, Ranked(entity.name, found)))
    return _winners(graph, finals, limit)


def partners(graph: Graph, start: Sequence[Entity], limit: int) -> dict[str, int]:
    """Of the best `limit` files, those that have changed with `start`, and how many times.

    A sweeping commit counts only if it is all that the two have shared.
    """
    own = [entity.key for entity in graph.known_now(start)]
    times = {}
    for file in ranked(graph, start, limit):
        other = new_entity(Kind.FILE, file.name).key
        edges = (new_edge(key, relation, other) for key in own for relation in SYMMETRIC)
        shared = (_own_state(graph, edge, other).reinforcements for edge in edges)
        counts = (sum(len(seen) == 1 or not each.is_sweep for each in seen) for seen in shared)
        if file.evidence and (most := max(counts, default=0)):
            times[file.name] = most
    return times


def _own_state(graph: Graph, edge: Edge, file: int) -> State:
    return graph.in_history(graph.lineage_state(edge), file)


def _winners(graph: Graph, finalists: Iterable[_Finalist], limit: int) -> list[Ranked]:
    """The best `limit` finalists, by their whole score.

    Activity takes a file's whole window, so it is read only for those that can still win.
    """
    scored: list[tuple[float, Ranked]] = []
    for ceiling, merit, key, file in sorted(finalists, reverse=True):
        if 0 < limit <= len(scored) and ceiling < -scored[limit - 1][0]:
            break
        if (state := graph.entity_state(key)).reinforcements:
            insort(scored, (-merit * _activity(graph, state.window), file))
    return [file for _, file in scored[:limit]]


def _evidence(graph: Graph, own: set[int], wanted: int) -> dict[int, float]:
    """For each file that has an edge of structure with one of `own`, the sum of its evidence."""
    edges = {}
    for key in sorted(own):
        for name in graph.lineage.names(key):
            near = graph.pinned_edges(name)
            for pace in (Pace.STRUCTURE, Pace.COMMITS):
                near += [edge for _, edge in islice(graph.recent_edges(name, pace, wanted), wanted)]
            for edge in near:
                if SECTIONS[edge.relation] is Section.STRUCTURE:
                    edges[graph.followed(edge, name, key)] = key
    sums: defaultdict[int, float] = defaultdict(float)
    for edge, key in sorted(edges.items()):
        other = edge.other_end(key)
        if other not in own and not graph.lineage.is_gone(other):
            sums[other] += graph.evidence_sum(_own_state(graph, edge, key))
    return {key: total for key, total in sums.items() if total}


def _guesses(graph: Graph, path: str, with_busy: bool) -> set[int]:
    """The files with the same name but for `test` and such, and those that changed last."""
    query = """
        SELECT key FROM memory_files WHERE {} AND local <= ? AND changed > removed
        ORDER BY changed DESC, key DESC LIMIT ?
    """
    rows: list[tuple[int]] = []
    if name := stem(path):
        rows += graph.db.execute(query.format("stem = ?"), (name, graph.with_private, _NAMESAKES))
    if with_busy and count_occurrences(graph.db) >= _LONG_HISTORY:
        rows += graph.db.execute(query.format("true"), (graph.with_private, _BUSY_FILES))
    return {key for (key,) in rows}


def _activity(graph: Graph, window: Sequence[weights.Observation]) -> float:
    pace = Pace.COMMITS.value
    commits = [each for each in window if each.pace == pace] or window
    amount = weights.evidence_sum(commits, graph.now, False, graph.settings)
    return _activity_of(amount, max(graph.now - commits[-1].at, 0) / DAY)


def _most_activity(graph: Graph, key: int) -> float:
    """An upper bound on a file's activity, which is cheap to read.

    It is as if its windows were full of commits to it alone, all as recent as its last observation.
    """
    names = graph.lineage.names(key)
    ends = [at for name in names for at in graph.last_observed(name) if at != NEVER]
    idle_days = max(graph.now - max(ends, default=graph.now), 0) / DAY
    observations = len(ends) * graph.settings.window + 1  # one more outweighs any rounding
    return _activity_of(observations * (1 + idle_days) ** weights.EVIDENCE_POWER, idle_days)


def _activity_of(amount: float, idle_days: float) -> float:
    return float((amount + _IDLE_ACTIVITY) ** _ACTIVITY_POWER * (1 + idle_days) ** _IDLE_DAYS_POWER)


def _likeness(one: str, other: str) -> float:
    ours, theirs = name_words(one), name_words(other)
    shared = len(ours & theirs) / (len(ours | theirs) or 1)
    return shared + _FOLDER_LIKENESS * (posixpath.dirname(one) == posixpath.dirname(other))
