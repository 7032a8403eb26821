"""Chooses the edges that answer a question, and ranks them.

A *finding* is an edge that has something to show, with its weight. A *walk* collects findings
outward from the entities that were asked about, one hop at a time.

A question looks at a bounded number of candidates, however long the history: an entity's pinned
edges, and its most recent ones at each pace. Every tie is broken by key, so that all nodes agree.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from meshnode.memory import weights
from meshnode.memory.contexts import Context
from meshnode.memory.graph import UNLIMITED, Graph, State
from meshnode.memory.names import Edge, Entity, readings
from meshnode.memory.vocabulary import SECTIONS, Pace, Section

_MIN_CANDIDATES = 64
_TOKENS_PER_CANDIDATE = 20  # about the cost of the shortest line of a context
_LOOKS_PER_CANDIDATE = 4  # a faded or forgotten edge takes a look but not a place
# Past the first hop, a walk follows this fraction of its candidates, and as few edges of each.
_NARROWING = 4


class Finding(NamedTuple):
    """An edge that has something to show, and how much it matters."""

    edge: Edge
    state: State  # its observations, under all the names of its ends
    weight: float  # 0 if it has faded
    rank: float  # orders it within its section: the weight, or for structure the evidence sum
    distance: int  # 1 for an edge of the entity that was asked about
    near_end: int  # the end from which the walk reached it

    @property
    def section(self) -> Section:
        """The part of a context that shows it."""
        return SECTIONS[self.edge.relation]


def assess(graph: Graph, edge: Edge, near_end: int, distance: int, faded: bool) -> Finding | None:
    """Weighs an edge. None if it has nothing left to show; with `faded`, a faded one has."""
    state = graph.lineage_state(edge)
    weight = graph.edge_weight(state)
    if not weight and not (faded and state.reinforcements):
        return None
    is_structure = SECTIONS[edge.relation] is Section.STRUCTURE
    if is_structure and not faded and graph.lineage.is_gone(edge.other_end(near_end)):
        return None
    rank = graph.evidence_sum(state) if is_structure else weight
    return Finding(edge, state, weight, rank, distance, near_end)


class EdgeWalk:
    """A breadth-first walk from some entities. `findings` has what matters most first."""

    def __init__(
        self,
        graph: Graph,
        start: Sequence[Entity],
        depth: int,
        budget: int | None,
        faded: bool,
        paces: Iterable[Pace] = Pace,
    ) -> None:
        self._graph = graph
        self._faded = faded
        self._paces = paces
        self._seen: dict[int, Finding | None] = {}
        self.is_partial = False  # whether a bound kept it from something that may be alive
        wanted = None if budget is None else max(_MIN_CANDIDATES, budget // _TOKENS_PER_CANDIDATE)
        narrow = wanted and wanted // _NARROWING
        frontier = [entity.key for entity in start]
        visited = set(frontier)
        for distance in range(1, depth + 1):
            if distance > 1:
                frontier = self._neighbours(distance - 1, visited, narrow)
                visited.update(frontier)
            for key in frontier:
                for name in graph.lineage.names(key):
                    self._visit(name, key, distance, wanted if distance == 1 else narrow)
        self.findings = _by_priority(filter(None, self._seen.values()))

    def _visit(self, name: int, key: int, distance: int, wanted: int | None) -> None:
        """Looks at the pinned and recent edges stored under `name`: `key`, or an earlier name."""
        graph = self._graph
        for edge in graph.pinned_edges(name):
            self._look_at(graph.followed(edge, name, key), key, distance)
        looks = None if wanted is None else wanted * _LOOKS_PER_CANDIDATE
        can_fade = not self._faded and not graph.may_hide_pins(name)
        slowest = max(graph.settings.intervals)
        for pace in self._paces:
            found = 0
            recent = graph.recent_edges(name, pace, UNLIMITED if looks is None else looks + 1)
            for looked, (newest, edge) in enumerate(recent):
                if can_fade and not weights.can_outlast(newest, graph.now, slowest, graph.settings):
                    break  # any of the rest that is alive has a pin, or is newer at another pace
                if found == wanted or looked == looks:
                    self.is_partial |= self._may_show(name, newest, pace)
                    break
                now = graph.followed(edge, name, key)
                if now.source != now.target or edge.source == edge.target:
                    found += self._look_at(now, key, distance)

    def _look_at(self, edge: Edge, near_end: int, distance: int) -> bool:
        """Assesses an edge, once, and returns whether it has something to show."""
        if edge.key not in self._seen:
            self._seen[edge.key] = assess(self._graph, edge, near_end, distance, self._faded)
        return self._seen[edge.key] is not None

    def _may_show(self, key: int, newest: int, pace: Pace) -> bool:
        """Whether an edge that was last reinforced at `newest` could still be shown."""
        graph, marking = self._graph, self._graph.marking(key)
        if newest <= marking.shared_forgotten_through:
            return False
        interval = graph.settings.intervals[pace]
        lasts = weights.can_outlast(newest, graph.now, interval, graph.settings)
        return lasts or marking.is_pinned or self._faded

    def _neighbours(self, distance: int, visited: set[int], limit: int | None) -> list[int]:
        """The far ends of the last hop. As at the start, a name stands for all of its kinds."""
        last_hop = [each for each in self._seen.values() if each and each.distance == distance]
        # Structure leads to other files; most notes lead nowhere.
        ranked = sorted(_by_priority(last_hop), key=lambda each: each.section is Section.KNOWLEDGE)
        ends = dict.fromkeys(each.edge.other_end(each.near_end) for each in ranked)
        keys = [key for key in ends if key not in visited]
        self.is_partial |= limit is not None and len(keys) > limit
        entities = self._graph.entities(keys[:limit])
        namesakes = [
            namesake.key
            for key in keys[:limit]
            for namesake in self._graph.known(readings(entities[key].name, None))
        ]
        return [key for key in dict.fromkeys(keys[:limit] + namesakes) if key not in visited]


def _by_priority(findings: Iterable[Finding]) -> list[Finding]:
    """Sorts findings: direct cautions, pins, what people wrote or saw fail, and last structure.

    Within a section the paces take turns, so that an old decision outlives a flood of new notes.
    """
    turns: Counter[tuple[int, Section, int]] = Counter()
    keyed = []
    for finding in sorted(
        findings, key=lambda each: (-each.rank, -each.state.window[-1].at, each.edge.key)
    ):
        section, is_pinned = finding.section, finding.state.is_pinned
        if section is Section.CAUTION and finding.distance == 1:
            tier = 0
        else:
            tier = 1 if is_pinned else 3 if section is Section.STRUCTURE else 2
        lane = (finding.distance, section, finding.state.reinforcements[-1].pace)
        turns[lane] += 1
        place = (tier, finding.distance, section, not is_pinned, turns[lane])
        keyed.append(((not finding.weight, place), finding))
    return [finding for _, finding in sorted(keyed, key=lambda pair: pair[0])]


def heading(graph: Graph, likeliest: Entity, known: Sequence[Entity], walk: EdgeWalk) -> Context:
    """A context with no relationships yet. Of several kinds, the most relevant names it."""
    states = {entity.key: graph.entity_state(entity.key) for entity in known}
    if not states:
        from meshnode.memory.query.suggestions import near_matches

        guesses = near_matches(graph, likeliest.name)
        return Context(likeliest.name, likeliest.kind, 0.0, False, False, suggestions=guesses)
    key = max(states, key=lambda key: graph.relevance(states[key]))
    entity, state = graph.entities([key])[key], states[key]
    relevance = graph.relevance(state)
    return Context(
        entity.name, entity.kind, relevance, True, state.is_pinned, is_truncated=walk.is_partial
    )
