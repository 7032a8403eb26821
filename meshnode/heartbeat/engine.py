"""`node.heartbeat`: registering enzymes, emitting signals, stepping beats, reading the ledger.

A *replay* runs recorded beats again, on a copy of the node that is wound back, and compares.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import zip_longest

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.errors import InputError, MeshnodeError, NotFoundError
from meshnode.heartbeat import ledger, log_signals, paths, queue, registry, run_beat
from meshnode.heartbeat.beat import Moment, Parts
from meshnode.heartbeat.enzymes import Enzyme, Worker
from meshnode.heartbeat.ledger import AT_COMMIT, BeatRecord, Outcome, Run, View
from meshnode.heartbeat.queue import Waiting
from meshnode.heartbeat.registry import Binding, Registry
from meshnode.heartbeat.run_beat import Agenda
from meshnode.heartbeat.schema import last_beat
from meshnode.heartbeat.workers import Workers
from meshnode.log.rewind import Rewound, rewind_events
from meshnode.log.schema import last_event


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


MAX_SETTLING_BEATS = 20_000


class Heartbeat:
    """`node.heartbeat`: runs enzymes on signals, one beat at a time.

    The daemon steps it. With no daemon running, a test or a script may. A change to the enzymes or
    their bindings holds from the next beat on.
    """

    def __init__(
        self,
        parts: Parts,
        node: object,
        open_copy: Callable[[], AbstractContextManager[Parts]],
        is_taken: Callable[[], bool],
        catch_up: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Workers are given `node`. `is_taken` tells whether another process is the daemon.

        `catch_up` is called before each beat, with its time, to sync a node that has been away.
        """
        self._catch_up = catch_up
        self._parts = parts
        self._log = parts.team.log
        self._open_copy = open_copy
        self._is_taken = is_taken
        self._registry = Registry()
        self._by_verb: dict[str, Worker] = {}
        self._workers = Workers(self._log, node, lambda: self._by_verb)

    def register(self, *declared: Enzyme | Worker) -> None:
        """Adds enzymes and workers, all or none.

        The first call on a node starts its cursor at the end of the log, so history signals
        nothing.
        """
        enzymes, workers = list(self._registry.enzymes.values()), dict(self._by_verb)
        for each in declared:
            if isinstance(each, Enzyme):
                enzymes.append(each)
            elif not isinstance(each, Worker):
                raise InputError(f"expected an @enzyme or a @worker, not {describe(each)}")
            elif workers.setdefault(each.verb, each) is not each:
                raise InputError(f"two workers have the verb {each.verb}; keep one")
        changed = Registry(enzymes, self._registry.bindings)
        self._start_cursor()
        self._registry, self._by_verb = changed, workers

    def bind(self, enzyme: str, target: str) -> None:
        """Also runs an enzyme for this target, and for all below it if it ends in `/*`."""
        self._add_binding(Binding(enzyme, *registry.split(paths.check(target))))

    def unbind(self, enzyme: str, target: str) -> None:
        """Stops an enzyme from running for this target and below, in spite of a wider binding."""
        self._add_binding(Binding(enzyme, registry.split(paths.check(target))[0], True, True))

    def _add_binding(self, binding: Binding) -> None:
        known = self._registry
        if binding.enzyme not in known.enzymes:
            raise NotFoundError(
                f"no enzyme is called {describe(binding.enzyme)}; register it first"
            )
        self._registry = Registry(known.enzymes.values(), (*known.bindings, binding))

    def emit(self, signal: str, target: str = "", *, after: timedelta | None = None) -> None:
        """Queues an impulse, durably, for the next beat or the first one `after` that time."""
        due_at = self._log.clock() + times.span(after) if after else 0
        with self._log.database.writing() as db:
            queue.add(db, [Waiting(paths.impulse(signal, target), due_at)])
            self._log.announce()

    def step(self, at: datetime | None = None) -> BeatRecord | None:
        """Runs one beat, with `at` as its wall clock. Returns None if there is no work for one."""
        if self._is_taken():
            raise MeshnodeError("this node's daemon steps its heartbeat; `meshnode down` stops it")
        self._start_cursor()
        moment = self._log.clock() if at is None else times.from_datetime(at)
        self._catch_up(moment)
        return run_beat.BeatRun(self._registry, self._parts, moment).run()

    def settle(self, at: datetime | None = None) -> list[BeatRecord]:
        """Steps, and runs workers on this thread, until nothing more is due."""
        records = []
        for _ in range(MAX_SETTLING_BEATS):
            if record := self.step(at):
                records.append(record)
            if not self._workers.work_through() and not record:
                return records
        raise MeshnodeError(f"there is still work after {MAX_SETTLING_BEATS:,} beats")

    def start_workers(self) -> None:
        """Gives each open operation a thread, as far as its worker's `threads` allow, and returns.

        The daemon calls it after each beat. The threads do not keep the process from ending.
        """
        self._workers.start()

    def next_due(self) -> datetime | None:
        """Returns when there will be work for a beat, as things stand. It may be in the past."""
        with self._log.reading() as db:
            moment = run_beat.next_due(db)
        return None if moment is None else times.to_datetime(moment)

    def beats(self, limit: int = 20) -> Sequence[BeatRecord]:
        """Returns the last beats in the ledger, oldest first."""
        with self._log.reading() as db:
            last = last_beat(db)
            return [record for record, _ in ledger.between(db, last - min(limit, last) + 1, last)]

    def spacing(self, window: int = ledger.SPACING_BEATS) -> Sequence[timedelta]:
        """Returns the intervals between the last beats, oldest first."""
        with self._log.reading() as db:
            return ledger.spacing(db, min(max(window, 0), ledger.KEPT_BEATS))

    def replay(self, first: int, last: int | None = None) -> Sequence[Difference]:
        """Runs recorded beats with today's enzymes and the data of that time, to no effect."""
        with self._log.reading() as db:
            newest = last_beat(db)
            end = newest if last is None else last
            beats = ledger.between(db, first, end) if 0 < first <= end <= newest else []
        if not beats or beats[0][0].number != first:
            raise NotFoundError(f"the ledger lacks beats {first} to {end}; see `meshnode beats`")
        with self._open_copy() as copy:
            return list(compare(self._registry, copy, beats))

    def _start_cursor(self) -> None:
        with self._log.reading() as db:
            if log_signals.cursor(db) is not None:
                return
        with self._log.database.writing() as db:
            if log_signals.cursor(db) is None:
                log_signals.move_cursor(db, last_event(db))
