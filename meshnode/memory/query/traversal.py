"""Chooses the edges that answer a question, and ranks them.

A *finding* is an edge that has something to show, with its weight. A *walk* collects findings
outward from the entities that were asked about, one hop at a time.

A question looks at a bounded number of candidates, however long the history: an entity's pinned
edges, and its most recent ones at each pace. Every tie is broken by key, so that all nodes agree.

`Witnesses` turns edges into relationships: it reads their names, evidence and authors from the log.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from meshnode.log import entries
from meshnode.memory import weights
from meshnode.memory.contexts import Context, NoteSource, Relationship, Source, Standing, WeakPair
from meshnode.memory.graph import UNLIMITED, Graph, State, words_in
from meshnode.memory.names import Edge, Entity, readings
from meshnode.memory.note_tables import TYPES
from meshnode.memory.notes import Judged, Notes
from meshnode.memory.vocabulary import (
    DEFINITIONS,
    GIT_AUTHOR,
    SECTIONS,
    SYMMETRIC,
    Kind,
    OccurrenceType,
    Pace,
    Relation,
    Section,
)

# The types of the observations that notes make.
NOTE_CODES = frozenset(list(OccurrenceType).index(each) for each in TYPES)

_MIN_CANDIDATES = 64
_TOKENS_PER_CANDIDATE = 20  # about the cost of the shortest line of a context
LOOKS_PER_CANDIDATE = 4  # a faded or forgotten edge takes a look but not a place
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

    @property
    def notes(self) -> Sequence[Judged]:
        """The notes that it tells, newest first, once `told_notes.py` has judged them."""
        return ()


class NoteFinding(Finding):
    """A finding that tells notes, all of one place and in one state."""

    judged: Sequence[Judged] = ()

    @classmethod
    def of(cls, finding: Finding, notes: Sequence[Judged]) -> "NoteFinding":
        """A copy of `finding` that tells these notes."""
        made = cls(*finding)
        made.judged = notes
        return made

    @property
    def notes(self) -> Sequence[Judged]:
        """The notes that it tells, newest first."""
        return self.judged


def is_placed(note: Judged) -> bool:
    """Whether judging a note has found where it belongs. If not, its edge's lineage decides."""
    return note.symbol is not None or note.subject != note.versions[-1].data["subject"]


def assess(graph: Graph, edge: Edge, near_end: int, distance: int, faded: bool) -> Finding | None:
    """Weighs an edge. None if it has nothing left to show; with `faded`, a faded one has."""
    state = graph.lineage_state(edge)
    weight = graph.edge_weight(state)
    if not weight and not (faded and state.reinforcements):
        return None
    is_structure = SECTIONS[edge.relation] is Section.STRUCTURE
    if is_structure and not faded:
        far_end, is_pair = edge.other_end(near_end), edge.relation is Relation.OFTEN_CHANGES_WITH
        if graph.lineage.is_gone(far_end) or (
            is_pair and graph.lineage.is_elsewhere(far_end, near_end)
        ):
            return None
        state = graph.in_history(state, near_end)
        if not state.reinforcements:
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
        limit: int | None = None,
    ) -> None:
        """`budget` is in tokens. In its place, a `limit` says how many findings are enough."""
        self._graph = graph
        self._faded = faded
        self._paces = paces
        self._seen: dict[int, Finding | None] = {}
        self.is_partial = False  # whether a bound kept it from something that may be alive
        wanted = None if budget is None else max(_MIN_CANDIDATES, budget // _TOKENS_PER_CANDIDATE)
        narrow = wanted and wanted // _NARROWING
        if limit:
            wanted = narrow = limit
        frontier = [entity.key for entity in start]
        visited = set(frontier)
        for distance in range(1, depth + 1):
            if distance > 1:
                frontier = self._neighbours(distance - 1, visited, narrow)
                visited.update(frontier)
            for key in frontier:
                if limit and len(self._seen) > limit * LOOKS_PER_CANDIDATE:
                    self.is_partial = True
                    break
                for name in graph.lineage.names(key):
                    self._visit(name, key, distance, wanted if distance == 1 else narrow)
        self.findings = by_priority(filter(None, self._seen.values()))

    def _visit(self, name: int, key: int, distance: int, wanted: int | None) -> None:
        """Looks at the pinned and recent edges stored under `name`: `key`, or an earlier name."""
        graph = self._graph
        for edge in graph.pinned_edges(name):
            self._look_at(graph.followed(edge, name, key), key, distance)
        looks = None if wanted is None else wanted * LOOKS_PER_CANDIDATE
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
        graph = self._graph
        forgets = graph.forgets.of_keys([key])
        if any(newest <= each.through and not (each.local or each.spared) for each in forgets):
            return False
        interval = graph.settings.intervals[pace]
        lasts = weights.can_outlast(newest, graph.now, interval, graph.settings)
        return lasts or graph.pin(key).is_pinned or self._faded

    def _neighbours(self, distance: int, visited: set[int], limit: int | None) -> list[int]:
        """The far ends of the last hop. As at the start, a name stands for all of its kinds."""
        last_hop = [each for each in self._seen.values() if each and each.distance == distance]
        # Structure leads to other files; most notes lead nowhere.
        ranked = sorted(by_priority(last_hop), key=lambda each: each.section is Section.KNOWLEDGE)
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


def by_priority(
    findings: Iterable[Finding],
    remoteness: Callable[[Finding], tuple[int, int]] = lambda finding: (0, 0),
) -> list[Finding]:
    """Sorts findings: direct cautions, pins, what people wrote or saw fail, and last structure.

    Within a section the least remote come first. Among those the paces take turns, so that an old
    decision outlives a flood of new notes.
    """
    turns: Counter[object] = Counter()
    keyed = []
    for finding in sorted(
        findings, key=lambda each: (-each.rank, -each.state.window[-1].at, each.edge.key)
    ):
        section, is_pinned = finding.section, finding.state.is_pinned
        if section is Section.CAUTION and finding.distance == 1:
            tier = 0
        else:
            tier = 1 if is_pinned else 3 if section is Section.STRUCTURE else 2
        remote = remoteness(finding)
        lane = (finding.distance, section, remote, finding.state.reinforcements[-1].pace)
        turns[lane] += 1
        place = (tier, finding.distance, section, not is_pinned, remote, turns[lane])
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


_MAX_COMMITS_CITED = 3
_STEP_FINDINGS = 32
_MAX_BRANCH = 60


class Witnesses:
    """Finds the events that back edges, and who wrote them.

    `names` has the members' names by key. `own_key` is credited with events that are in no commit.
    """

    def __init__(self, graph: Graph, names: Mapping[bytes, str], own_key: bytes) -> None:
        self._graph = graph
        self._names = names
        self._own_key = own_key
        self._sources: dict[int, Source] = {}
        self.notes = Notes(graph, self.authors)

    def standing(self, note: Judged) -> Standing:
        """How a note stands. A reader on another machine is not told that its code is unchanged."""
        is_unchecked = not self._graph.with_private and self._graph.tree is None
        anchor = note.versions[-1].data.get("anchor")
        if is_unchecked and note.is_live and isinstance(anchor, dict):
            branch = anchor.get("branch")
            where = (
                f", written on {branch[:_MAX_BRANCH]}" if isinstance(branch, str) and branch else ""
            )
            return Standing(None, f"not checked here{where}", note.symbol, note.conflicts)
        return Standing(note.state, note.detail, note.symbol, note.conflicts)

    def explain(self, findings: Sequence[Finding]) -> Iterator[Relationship]:
        """Yields each finding as a relationship with its sources.

        It reads a few events at a time, since a budget usually stops the caller early.
        """
        for start in range(0, len(findings), _STEP_FINDINGS):
            yield from self._explain(findings[start : start + _STEP_FINDINGS])

    def _explain(self, findings: Sequence[Finding]) -> Iterator[Relationship]:
        cited = [_cited(finding) for finding in findings]
        self._load({position for positions in cited for position in positions})
        entities = self._graph.entities(
            end for finding in findings for end in (finding.edge.source, finding.edge.target)
        )
        for finding, positions in zip(findings, cited, strict=True):
            edge = finding.edge
            source = finding.near_end if edge.relation in SYMMETRIC else edge.source
            target = edge.other_end(source)
            distinct: dict[object, Source] = {}
            for note in finding.notes:
                distinct.setdefault(note.gist, self._source_of(note))
            for position in positions:
                distinct.setdefault(self._sources[position].text, self._sources[position])
            _, kind, name = entities[source]
            if finding.notes and source == edge.source and is_placed(finding.notes[0]):
                name = finding.notes[0].subject  # where it is now
                kind = kind if name.casefold() == entities[source].name.casefold() else Kind.FILE
            yield (WeakPair if _is_weak_pair(finding) else Relationship)(
                source=name,
                source_kind=kind,
                relation=edge.relation,
                target=entities[target].name,
                target_kind=entities[target].kind,
                weight=finding.weight,
                observations=len(finding.state.reinforcements),
                sources=tuple(distinct.values()),
                is_pinned=finding.state.is_pinned,
                distance=finding.distance,
            )

    def _source_of(self, note: Judged) -> Source:
        text = DEFINITIONS[note.type].evidence(note.versions[0].data)
        source = Source(note.id, text, note.author, note.refreshed, note.private)
        return NoteSource.of(source, self.standing(note))

    def authors(self, positions: Sequence[int]) -> dict[int, str]:
        """Who wrote the event at each position: git, a member's name, or the start of a key."""
        carriers = entries.carriers(self._graph.db, positions)
        keys = {at: carriers[at][1] if at in carriers else self._own_key for at in positions}
        names = {at: self._names.get(key) or key.hex()[:12] for at, key in keys.items()}
        commits = entries.of_kind(self._graph.db, positions, OccurrenceType.COMMIT)
        return names | dict.fromkeys(commits, GIT_AUTHOR)

    def _load(self, positions: set[int]) -> None:
        missing = list(positions - self._sources.keys())
        authors = self.authors(missing)
        for position, entry in entries.at_positions(self._graph.db, missing).items():
            type_, data = words_in(entry)
            text, author = DEFINITIONS[type_].evidence(data), authors[position]
            at = self._graph.timeline.counted(entry.at)
            self._sources[position] = Source(entry.id.hex(), text, author, at, entry.local)


def _is_weak_pair(finding: Finding) -> bool:
    state = finding.state
    if finding.edge.relation is not Relation.OFTEN_CHANGES_WITH or finding.notes or state.is_pinned:
        return False
    return sum(not each.is_sweep for each in state.reinforcements) < 2


def _cited(finding: Finding) -> list[int]:
    """The positions of the events to quote, newest first, but for notes and older commits."""
    newest_first, pace = finding.state.reinforcements[::-1], Pace.COMMITS.value
    commits = [each.position for each in newest_first if each.pace == pace]
    dropped = set(commits[_MAX_COMMITS_CITED:])
    if finding.notes:
        dropped.update(each.position for each in newest_first if each.type in NOTE_CODES)
    return [each.position for each in newest_first if each.position not in dropped]
