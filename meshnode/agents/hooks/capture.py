"""Notices when a failing command passes after real effort, which is when there is a lesson to save.

Effort is counted in points, from a command's first failure: two for each failure, and one for each
edit and each other command that does work. A command is remembered only by a hash of its words.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from meshnode.agents.hooks.conversation import Conversation, Page
from meshnode.agents.hooks.shell import Command
from meshnode.agents.hooks.sources import Source
from meshnode.base import times
from meshnode.base.lean_typing import NamedTuple

_REMINDER = (
    "A command that was failing now passes, after several attempts. If its cause or its cure was"
    " not obvious, one note with both and with the error's words will reach the next teammate who"
    " meets that error: meshnode's `learn` tool saves it, as does"
    " `meshnode learn TEXT --subject FILE`. A routine fix needs none."
)

_FAILURE_POINTS = 2
_REAL_EFFORT = 5
_MAX_ATTEMPTS = 64
_REMINDED = -1  # in place of the points
_NO_RUN = frozenset({"--help", "-h", "--version", "--collect-only", "--dry-run", "--list"})


class _Attempts(NamedTuple):
    """The attempts to make one command pass."""

    command: str
    wider: str  # the command without its paths, which covers it: `pytest` for `pytest a.py`
    since: int  # the first failure, in microseconds since 1970
    points: int


def count(
    conversation: Conversation, source: Source, commands: Sequence[Command], has_failed: bool
) -> str:
    """Counts a run of some commands, or with none an edit. Returns the reminder if it is due.

    It is not due if the agent has written a note since the first failure.
    """
    if commands and has_failed:
        _count_failure(conversation, commands[-1])
        return ""
    since = _count_work(conversation, commands)
    return "" if since is None or source.has_written_since(since) else _REMINDER


def _count_failure(conversation: Conversation, failed: Command) -> None:
    command, wider = _key(conversation, failed), _key(conversation, failed, with_paths=False)
    with _attempts(conversation) as attempts:
        so_far = attempts.get(command) or _Attempts(command, wider, times.system_clock(), 0)
        if so_far.points != _REMINDED:
            attempts[command] = so_far._replace(points=so_far.points + _FAILURE_POINTS)


def _count_work(conversation: Conversation, passed: Sequence[Command]) -> int | None:
    """Returns the time of the first failure, if a command has now passed after real effort.

    That happens once for a command. What else was failing is taken to have had the same cause.
    """
    keys = {_key(conversation, each) for each in passed if _NO_RUN.isdisjoint(each.arguments)}
    with _attempts(conversation) as attempts:
        failing = [each for each in attempts.values() if each.points != _REMINDED]
        mended = [each for each in failing if keys & {each.command, each.wider}]
        hard = [each for each in mended if each.points >= _REAL_EFFORT]
        for each in failing:
            if each in hard:
                attempts[each.command] = each._replace(points=_REMINDED)
            elif hard or each in mended:
                del attempts[each.command]
            else:
                attempts[each.command] = each._replace(points=each.points + 1)
    return min((each.since for each in hard), default=None)


def _key(conversation: Conversation, command: Command, with_paths: bool = True) -> str:
    """Returns a command's hash. It leaves out options, which vary between attempts."""
    words = [each for each in command.arguments if not each.startswith("-")]
    if not with_paths:
        words = [each for each in words if {"/", "."}.isdisjoint(each)]
    return conversation.digest(command.program, *words, *command.documents)


@contextmanager
def _attempts(conversation: Conversation) -> Iterator[dict[str, _Attempts]]:
    with conversation.editing(Page.FAILURES) as lines:
        attempts = {}
        for line in lines:
            with suppress(ValueError):
                command, wider, since, points = line.split()
                attempts[command] = _Attempts(command, wider, int(since), int(points))
        yield attempts
        lines[:] = [" ".join(map(str, each)) for each in attempts.values()][-_MAX_ATTEMPTS:]
