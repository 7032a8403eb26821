"""Runs recorded beats again, on a copy of the node that is wound back, and compares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from meshnode.base import times
from meshnode.heartbeat.agenda import Agenda
from meshnode.heartbeat.ledger import AT_COMMIT, BeatRecord, Outcome, Run, View
from meshnode.heartbeat.registry import Registry
from meshnode.heartbeat.stage import Moment, Parts
from meshnode.log.rewind import Rewound, rewind_events


@dataclass(frozen=True, slots=True)
class Difference:
    """A turn that went otherwise in a replay. None stands for a turn that did not happen."""

    beat: int
    recorded: Run | None
    replayed: Run | None


def compare(
    registry: Registry, copy: Parts, beats: Sequence[tuple[BeatRecord, View]]
) -> Iterator[Difference]:
    """Replays beats on `copy`, which is used up. Nothing that the enzymes stage is carried out."""
    log = copy.team.log
    with log.database.writing() as db:
        events, steps = rewind_events(db), Rewound(db, "operation_steps", "number")
    for record, view in beats:
        with log.database.writing() as db:
            events.wind_to(db, view.events)
            steps.wind_to(db, view.steps)
        with log.reading(*log.projections):
            agenda = Agenda(registry, copy, Moment(record.number, times.from_datetime(record.at)))
            replayed = [turn.run for entry in record.impulses for turn in agenda.run(entry)]
        for before, now in zip_longest(record.agenda, replayed):
            if _as_staged(before) != now:
                yield Difference(record.number, before, now)


def _as_staged(run: Run | None) -> Run | None:
    """A replay commits nothing, so it cannot meet a failure at commit."""
    if run and run.error.startswith(AT_COMMIT):
        return run._replace(outcome=Outcome.SUCCESS, error="")
    return run
