"""What time does to the graph: failures that repeat, and knowledge that fades."""

import math

from meshnode.base.times import DAY, EARLIEST
from meshnode.memory import weights
from meshnode.memory.graph import UNLIMITED, Graph
from meshnode.memory.names import name_from_text, new_edge, new_entity
from meshnode.memory.vocabulary import NOTE_PACES, RELATIONS, Kind, Pace

_LATELY = 7 * DAY


def failures(graph: Graph, task: str) -> dict[str, int]:
    """The files with a live caution from a CI task, each with its failures of the last week."""
    key = new_entity(Kind.MODULE, name_from_text(task)).key
    counts = {}
    for _, edge in graph.recent_edges(key, Pace.CI, UNLIMITED):
        if graph.edge_weight(state := graph.edge_state(edge)):
            recent = (each for each in state.reinforcements if each.at > graph.now - _LATELY)
            counts[edge.source] = sum(each.pace == Pace.CI for each in recent)
    return dict(sorted((e.name, counts[e.key]) for e in graph.entities(counts).values()))


def faded(graph: Graph, since: int) -> list[str]:
    """The names that have lost a caution or a note to decay since that time.

    It looks only at the paces that have taken a step, and as far back as an edge can last.
    """
    settings, sources = graph.settings, set()
    if settings.decay_factor == 1:
        return []
    lasting_steps = math.ceil(math.log(settings.edge_threshold, settings.decay_factor)) + 1
    for pace in NOTE_PACES:
        interval = settings.intervals[pace]
        if since // interval == graph.now // interval:
            continue
        rows = graph.db.execute(
            "SELECT source, relation, target FROM memory_edges WHERE pace = ? AND newest > ?",
            (int(pace), max(since - lasting_steps * interval, EARLIEST)),
        )
        for source, relation, target in rows:
            state = graph.lineage_state(new_edge(source, RELATIONS[relation], target))
            if source not in sources and not graph.edge_weight(state):
                threshold = settings.edge_threshold
                if weights.weight(state.window, since, threshold, state.is_pinned, settings):
                    sources.add(source)
    return sorted(each.name for each in graph.entities(sources).values())
