"""Runs the enzymes of one beat, in order, and collects what they stage. It writes nothing."""

import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from meshnode.base.secrets import mask
from meshnode.base.text import clip, one_line
from meshnode.heartbeat.beat import BuiltInBeat
from meshnode.heartbeat.enzymes import Enzyme, Retry
from meshnode.heartbeat.ledger import Outcome, Run, TakenImpulse
from meshnode.heartbeat.paths import Impulse
from meshnode.heartbeat.registry import Registry
from meshnode.heartbeat.stage import Moment, Parts, Stage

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
