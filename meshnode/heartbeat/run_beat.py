"""Runs one beat, and tells when the next is due or overdue.

1. It reads its impulses and runs their enzymes on one snapshot, and holds no lock meanwhile.
2. One transaction then stores all that they staged, the cursor and the ledger. So a beat happens
   whole or not at all, and what it does shows only from the next one on.
3. An enzyme that fails, also while its writes are stored, loses its own and no other's.

The *agenda* does the first step: it runs the enzymes in order, and writes nothing.
"""

import logging
import sqlite3
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from meshnode.base import times
from meshnode.base.secrets import mask
from meshnode.base.text import clip, count, one_line
from meshnode.errors import MeshnodeError, StorageError
from meshnode.heartbeat import awaiters, budget, ledger, log_signals, operations, queue
from meshnode.heartbeat.beat import BuiltInBeat, Moment, Parts, Stage
from meshnode.heartbeat.budget import UNCAUSED, Cause
from meshnode.heartbeat.enzymes import Enzyme, Retry
from meshnode.heartbeat.ledger import BeatRecord, Outcome, Run, TakenImpulse, View
from meshnode.heartbeat.paths import Impulse
from meshnode.heartbeat.queue import Waiting
from meshnode.heartbeat.registry import Registry
from meshnode.heartbeat.schema import last_beat
from meshnode.log import entries
from meshnode.log.events import PURGE
from meshnode.log.schema import last_event
from meshnode.log.store import Log

_MAX_ERROR_LENGTH = 500
# A failure inside these is better placed at the call that led there.
_LIBRARIES = (f"{Path(__file__).parents[1]}/", f"{Path(traceback.__file__).parent}/", "<")


@dataclass(slots=True)
class Turn:
    """One enzyme's run on one impulse, and what it staged."""

    enzyme: Enzyme
    entry: TakenImpulse
    stage: Stage
    outcome: Outcome = Outcome.SUCCESS
    error: str = ""

    def fail(self, error: BaseException) -> None:
        may_retry = isinstance(error, Retry) and self.entry.attempt < self.enzyme.attempts
        self.outcome = Outcome.RETRY if may_retry else Outcome.FATAL
        self.error = explain(error)

    @property
    def run(self) -> Run:
        notes = tuple(self.stage.notes)
        return Run(self.enzyme.name, self.entry.impulse, self.outcome, notes, self.error)


class Agenda:
    """The turns of one beat."""

    def __init__(self, registry: Registry, parts: Parts, moment: Moment) -> None:
        self._registry = registry
        self._parts = parts
        self._moment = moment
        self._resolved: dict[Impulse, tuple[Enzyme, ...]] = {}
        self._done: set[tuple[str, Impulse]] = set()

    def enzymes(self, entry: TakenImpulse) -> Sequence[Enzyme]:
        """Returns the enzymes that an impulse runs, in order."""
        if (resolved := self._resolved.get(entry.impulse)) is None:
            resolved = self._resolved[entry.impulse] = self._registry.resolve(entry.impulse)
        if entry.is_ours and not entry.enzyme:
            return resolved
        return [
            each
            for each in resolved
            if (entry.is_ours or each.everywhere) and entry.enzyme in ("", each.name)
        ]

    def run(self, entry: TakenImpulse) -> Iterator[Turn]:
        """Runs an impulse's enzymes. Each runs once in a beat for one signal and target."""
        for each in self.enzymes(entry):
            if (each.name, entry.impulse) in self._done:
                continue
            self._done.add((each.name, entry.impulse))
            turn = Turn(each, entry, Stage(self._parts, self._moment))
            try:
                each.react(BuiltInBeat(turn.stage, entry.attempt), entry.impulse)
            except KeyboardInterrupt:
                raise
            except BaseException as error:  # or it would end the daemon at each start
                turn.fail(error)
            yield turn


def explain(error: BaseException) -> str:
    """Describes an exception in one line, with the last place in the plugin's own code."""
    frames = traceback.extract_tb(error.__traceback__)
    places = [(f.filename, f.lineno) for f in frames if not f.filename.startswith(_LIBRARIES)]
    message = str(error)
    if isinstance(error, SyntaxError) and error.filename:
        places, message = [(error.filename, error.lineno)], error.msg
    message = clip(one_line(mask(message)[0]), _MAX_ERROR_LENGTH)
    where = " ({}, line {})".format(*places[-1]) if places else ""
    return ": ".join(filter(None, [type(error).__name__, message])) + where


MAX_IMPULSES = 4096
MAX_WRITES = 64  # past this the rest wait a beat, so that the transaction stays short

WARNING, FATAL, RUNAWAY = "/error/warning", "/error/fatal", "/error/runaway"

logger = logging.getLogger("meshnode")


def next_due(db: sqlite3.Connection) -> int | None:
    """When there will be work for a beat. A time in the past means now."""
    if (log_signals.cursor(db) or 0) < last_event(db):
        return 0
    moments = (queue.next_due(db), awaiters.next_due(db))
    return min((each for each in moments if each is not None), default=None)


class BeatRun:
    """One beat under way."""

    def __init__(self, registry: Registry, parts: Parts, at: int) -> None:
        self._registry = registry
        self._parts = parts
        self._log = parts.team.log
        self._at = at
        self._entries: list[TakenImpulse] = []
        self._turns: list[tuple[Turn, Waiting, int]] = []  # and all that its impulse led to
        self._taken: list[Waiting] = []  # of the queue
        self._put_off: list[Waiting] = []  # of the log
        self._runaways: dict[str, None] = {}
        self._unheeded = 0

    def run(self, repeats: int = 3) -> BeatRecord | None:
        """Runs the beat and returns its record, or None if nothing is due.

        If a purge comes meanwhile, it starts over, so that it stores nothing of what was purged.
        """
        with self._log.reading(*self._log.projections) as db:
            if (due := next_due(db)) is None or due > self._at:
                return None
            self._number = last_beat(db) + 1
            view = View(last_event(db), operations.last_step(db))
            arrived = log_signals.read(db, self._parts.team, log_signals.cursor(db) or 0)
            self._react(chain(queue.due(db, self._at, MAX_IMPULSES), arrived.impulses))
        with self._log.database.writing() as db:
            if last_beat(db) + 1 != self._number:
                raise MeshnodeError("another process is stepping this node's heartbeat too")
            is_outdated = repeats and entries.between(db, view.events, last_event(db), [PURGE])
            if not is_outdated:
                log_signals.move_cursor(db, arrived.through)
                record = self._commit(db, view)
        if is_outdated:
            return BeatRun(self._registry, self._parts, self._at).run(repeats - 1)
        self._have_effects()
        return record

    def _react(self, impulses: Iterator[Waiting]) -> None:
        agenda = Agenda(self._registry, self._parts, Moment(self._number, self._at))
        writes = 0
        for waiting in impulses:
            entry = TakenImpulse(waiting.impulse, waiting.is_ours, waiting.enzyme, waiting.attempt)
            is_heeded = bool(agenda.enzymes(entry))
            if not waiting.number and not is_heeded:
                self._unheeded += waiting.impulse.signal.startswith("/log/")
            elif writes >= MAX_WRITES:
                if not waiting.number:
                    self._put_off.append(waiting)
            else:
                if waiting.number:
                    self._taken.append(waiting)
                if is_heeded and self._is_runaway(waiting):
                    continue
                self._entries.append(entry)
                turns = list(agenda.run(entry))
                results = 0
                for turn in turns:
                    results += turn.stage.results
                    writes += len(turn.stage.writes)
                self._turns += [(turn, waiting, results) for turn in turns]

    def _is_runaway(self, waiting: Waiting) -> bool:
        """Returns whether an impulse is past its loop budget, and notes the loop for the report.

        What reacts to that report is stopped without a report of its own.
        """
        if waiting.cause.cost <= budget.LIMIT or waiting.impulse.signal == RUNAWAY:
            return False
        if waiting.cause.cost < budget.SPENT:
            self._runaways[waiting.cause.loop] = None
        return True

    def _commit(self, db: sqlite3.Connection, view: View) -> BeatRecord:
        queue.remove(db, self._taken)
        following = list(self._put_off)
        for turn, waiting, results in self._turns:
            if turn.outcome is Outcome.SUCCESS and not turn.stage.notes:
                continue
            cause = waiting.cause.through(turn.enzyme.name, results)
            if turn.outcome is Outcome.SUCCESS and turn.stage.writes:
                self._write(db, turn, cause)
            following += self._sequels(turn, waiting, cause)
        if self._runaways:
            news = Impulse(RUNAWAY, f"/beats/{self._number}")
            following.append(Waiting(news, cause=Cause(budget.SPENT)))
        queue.add(db, following)
        tallies = {
            "emitted {}": (len(following) - len(self._put_off), "impulse"),
            "put off {}": (len(self._put_off), "event"),
            "timed out {}": (awaiters.time_out(db, self._number, self._at), "awaiter"),
            "no enzyme wanted {}": (self._unheeded, "event"),
        }
        notes = [f"stopped a runaway loop: {loop}" for loop in self._runaways]
        for note in notes:
            logger.error("%s", note)
        notes += [text.format(count(*tally)) for text, tally in tallies.items() if tally[0]]
        agenda = tuple(turn.run for turn, _, _ in self._turns)
        return ledger.add(db, self._at, view, tuple(self._entries), agenda, tuple(notes))

    def _write(self, db: sqlite3.Connection, turn: Turn, cause: Cause) -> None:
        first = last_event(db) + 1
        try:
            with self._log.database.savepoint(), self._log.transaction(cause.cost):
                for write in turn.stage.writes:
                    write(cause)
        except (StorageError, KeyboardInterrupt):
            raise
        except BaseException as error:
            turn.fail(error)
            turn.error = f"{ledger.AT_COMMIT}{turn.error}"
        else:
            log_signals.note_cause(db, first, cause)

    def _sequels(self, turn: Turn, waiting: Waiting, cause: Cause) -> Iterator[Waiting]:
        if turn.outcome is Outcome.SUCCESS:
            for each in turn.stage.emitted:
                # A chain that pauses, as a timer does, is no runaway.
                is_paced = each.due_at >= self._at + times.SECOND
                yield Waiting(
                    each.impulse, each.due_at, each.key, True, UNCAUSED if is_paced else cause
                )
            return
        name, is_fatal = turn.enzyme.name, turn.outcome is Outcome.FATAL
        level = logging.ERROR if is_fatal else logging.WARNING
        logger.log(level, "the enzyme %s failed on %s: %s", name, waiting.impulse, turn.error)
        if not is_fatal:
            due_at = self._at + times.span(turn.enzyme.delay(waiting.attempt))
            yield waiting._replace(
                due_at=due_at, key=None, enzyme=name, attempt=waiting.attempt + 1
            )
        if not waiting.impulse.signal.startswith("/error/"):
            news = Impulse(FATAL if is_fatal else WARNING, f"/enzymes/{name}/{self._number}")
            yield Waiting(news, cause=cause)

    def _have_effects(self) -> None:
        for turn, _, _ in self._turns:
            for effect in turn.stage.effects if turn.outcome is Outcome.SUCCESS else ():
                try:
                    effect()
                except KeyboardInterrupt:
                    raise
                except BaseException as error:
                    logger.error("an effect of %s failed: %s", turn.enzyme.name, explain(error))


STALLED_AFTER = 30 * times.SECOND


class StallWatch:
    """Compares one probe with the last.

    An idle node does not beat, so a stall is work that is found waiting for the same beat.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._waiting = (-1, 0)  # after which beat, and since when

    def is_stalled(self) -> bool:
        now = self._log.clock()
        with self._log.reading() as db:
            due_at, beat = next_due(db), last_beat(db)
            if due_at is None or due_at > now:
                self._waiting = (-1, now)
            elif beat != self._waiting[0]:
                self._waiting = (beat, now)
            return now - self._waiting[1] > STALLED_AFTER
