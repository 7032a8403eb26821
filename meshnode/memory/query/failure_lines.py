"""The wording of failed tests: one line for a run, with its count, its cause and its place."""

from collections.abc import Sequence
from typing import Any, Literal, Self

from meshnode.base.text import clip, count, one_line, quoted
from meshnode.base.times import format_age, format_time
from meshnode.memory.contexts import Relationship
from meshnode.memory.outcomes import Outcome
from meshnode.memory.query.budgets import shortened, tokens
from meshnode.memory.vocabulary import Section

Standing = Literal["open", "elsewhere", "resolved"]

MAX_NAMES = 3

_NAME_TOKENS = 24
_LIST_TOKENS = 36
_ERROR_TOKENS = 48
_BRIEF_ERROR_LENGTH = 80


class WeighedFailure(Relationship):
    """The edge from one file to one failed task, with its weight and how it stands."""

    state: str

    def to_json(self) -> dict[str, object]:
        """The relationship as JSON, with its state."""
        return super().to_json() | {"state": self.state}


class FailureLine(Relationship):
    """One line on a run's failures, or on all of a file's resolved ones.

    As a relationship it is that of its first file and its first task.
    """

    state: Standing
    files: Sequence[str]
    tests: Sequence[str]
    total: int  # of its tests, of which only some may be named
    where: str  # its line of work, in words; empty if that goes without saying
    is_upstream: bool  # whether a pull would bring the code that failed
    fixed_on: str  # the branch whose fix the reader has yet to pull, if any
    could_run: bool
    position: int  # of its newest failure

    def of(
        self, state: Standing, run: "FailedRun", where: str = "", is_upstream: bool = False
    ) -> Self:
        """Gives it what a relationship has no field for."""
        self.state, self.where, self.could_run = state, where, run.newest.could_run
        self.files, self.tests, self.total = list(run.files), list(run.tests), run.total
        self.position, self.is_upstream = run.newest.position, is_upstream
        self.fixed_on = min(run.fixed_on, default="")  # empty unless all of the run is fixed
        return self

    @property
    def is_lone(self) -> bool:
        """Whether it is one open failure of one task, which names no line of work."""
        return self.state == "open" and not self.where and self.tests == [self.target]

    @property
    def section(self) -> Section:
        """Resolved failures are no caution."""
        return Section.KNOWLEDGE if self.state == "resolved" else Section.CAUTION

    @property
    def fingerprint(self) -> str:
        """A short hash, which changes with its state too."""
        said = self._replace(target=f"{self.state} {self.total} {self.tests}{self.fixed_on}")
        return Relationship(*said).fingerprint

    def to_json(self) -> dict[str, object]:
        """The relationship as JSON, with its state and its tests."""
        more = {"state": self.state, "tests": self.tests, "files": self.files, "where": self.where}
        return super().to_json() | more | {"fixed_on": self.fixed_on or None}

    def _asdict(self) -> dict[str, Any]:
        """Its fields for an ephemeral node, whose plain relationship must still say where."""
        return super()._asdict() | {"target": f"{self.target} {self.where}".strip()}

    def line(self, focus: str, now: int | None, limit: int | None) -> str:
        """The line as it is told about `focus`. With no `now`, it has a date for an age."""
        error = one_line(self.sources[0].text)
        return self._line(focus, now, clip(error, limit or len(error)), f"weight {self.weight:.2f}")

    def short_line(self, focus: str, now: int | None) -> str:
        """The line for a hint or a briefing: with no weight, and the start of a long error."""
        return self._line(focus, now, shortened(one_line(self.sources[0].text), _ERROR_TOKENS), "")

    def _line(self, focus: str, now: int | None, error: str, weight: str) -> str:
        source = self.sources[0]
        when = format_time(source.at)[:10] if now is None else format_age(now - source.at)
        files = "" if focus in self.files else f"{_listed(self.files, len(self.files))} "
        tests = _listed(self.tests, self.total)
        if self.state == "resolved":
            return f"- {files}has broken before, so run: {tests}"
        if not self.could_run:
            tests = f"{tests}, so that no test can start"
        elif self.total > 1:
            tests = f"{count(self.total, 'test')} ({tests})"
        credit = f"{one_line(source.author)}, {when}{', private' if source.private else ''}"
        if self.state == "elsewhere":
            error = quoted(clip(error, _BRIEF_ERROR_LENGTH))
            tests = count(self.total, "test") if self.total > 1 and self.could_run else tests
            absent = "not yet in your tree" if self.is_upstream else "not in your tree"
            return f"- {absent}: {self.where}, {files}breaks {tests}: {error} ({credit})"
        detail = self.where or weight
        if self.fixed_on:
            detail = f"fixed in a later commit of {one_line(self.fixed_on)}, so pull"
        credit = "; ".join(filter(None, [credit, detail]))
        return f"- {files}breaks {tests}: {quoted(error)} ({credit})"


def _listed(names: Sequence[str], total: int) -> str:
    """The first names that fit, and a count of the rest. A long one loses its parameters first."""
    shown: list[str] = []
    for name in map(one_line, names[:MAX_NAMES]):
        is_long = tokens(name) > _NAME_TOKENS and name.endswith("]")
        bare = f"{name.partition('[')[0]}[…]" if is_long else name
        short = shortened(bare, _NAME_TOKENS, keep_end=True)
        if short not in shown and tokens(", ".join([*shown, short])) <= _LIST_TOKENS:
            shown.append(short)
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")


class FailedRun:
    """The failures that one line tells of."""

    # No dataclass: importing that module takes a tenth of a hook's time.
    def __init__(
        self,
        newest: Outcome,
        files: dict[str, None] | None = None,
        tests: dict[str, None] | None = None,
    ) -> None:
        self.newest = newest
        self.weight = 0.0
        self.failures: dict[int, Outcome] = {}  # by position
        self.files = files or {}
        self.tests = tests or {}
        self.fixed_on: set[str] = set()  # that of each failure
        self.unnamed = 0  # the tests that failed too, and were not stored

    @property
    def total(self) -> int:
        return len(self.tests) + self.unnamed
