"""How a failure stands for one reader.

A failure is open for a reader who has the code that failed, until they have the code of a later
pass. Content and history say what a reader has. A branch's name says only which runs belong
together, and stands in where a clone has no history to ask.
"""

from collections.abc import Sequence
from typing import NamedTuple

from meshnode.base.text import one_line
from meshnode.base.times import DAY
from meshnode.code.tree import WorkTree
from meshnode.memory.lines_of_work import TRUNKS, Checkout, Work
from meshnode.memory.outcomes import Outcome, still_failing
from meshnode.memory.query.failure_lines import Standing

_PRIVATE_LASTS = DAY  # for others, who cannot see it being thrown away


class Verdict(NamedTuple):
    """How one failure stands."""

    state: Standing
    tests: list[str]  # those that it holds for; none if its code has been thrown away
    fixed_on: str = ""  # of an open failure, the branch whose fix the reader has yet to pull


class Reader:
    """Judges failures for a work tree, or for a reader who has none."""

    def __init__(self, tree: WorkTree | None, now: int) -> None:
        self._checkout = Checkout(tree) if tree else None
        self._now = now

    def judge(self, failure: Outcome, passes: Sequence[Outcome]) -> Verdict:
        """A failure's standing, given the passes since."""
        checkout, work = self._checkout, failure.work
        if work and checkout and checkout.place:
            verdict = self._in_tree(checkout, failure, work, passes)
        else:
            verdict = self._by_name(failure, passes)
        return verdict or Verdict("resolved", failure.tests or [failure.task])

    def where(self, failure: Outcome, author: str) -> str:
        """In words, where the code that failed is by now."""
        if (work := self._line(failure)) is None:
            return ""
        place = self._checkout.place if self._checkout else None
        whose = "this tree's" if place and place.tree == work.tree else f"{one_line(author)}'s"
        on = f"on {one_line(work.branch)}" if work.branch else f"at {work.commit[:10]}"
        if work.is_private:
            return f"in {whose} {'uncommitted' if work.dirty else 'unpushed'} work {on}"
        return on

    def is_own(self, failure: Outcome) -> bool:
        """Whether it ran in the reader's work tree."""
        work, place = failure.work, self._checkout.place if self._checkout else None
        return bool(work and place and work.tree and work.tree == place.tree)

    def is_upstream(self, failure: Outcome) -> bool:
        """Whether the code that failed has been pushed to the reader's branch."""
        work, place = self._line(failure), self._checkout.place if self._checkout else None
        return bool(work and place and work.is_on_branch_of(place) and not work.is_private)

    def _line(self, run: Outcome) -> Work | None:
        """Where the code of a run is by now."""
        if not run.work or not self._checkout:
            return run.work
        return self._checkout.published(self._checkout.committed(run.work, run.contents))

    def _by_name(self, failure: Outcome, passes: Sequence[Outcome]) -> Verdict | None:
        """The verdict with no tree or no line to compare, or None if the failure is resolved."""
        work = failure.work
        fixes = (each for each in passes if not work or _is_on_line(each, work))
        if not (left := still_failing(failure, fixes)):
            return None
        if not work or _is_trunk(work):
            return Verdict("open", left)
        return Verdict("elsewhere", [] if self._has_lapsed(failure, work) else left)

    def _in_tree(
        self, checkout: Checkout, failure: Outcome, work: Work, passes: Sequence[Outcome]
    ) -> Verdict | None:
        """The verdict for a work tree, or None if the failure is resolved."""
        code = checkout.committed(work, failure.contents)
        if checkout.has(code, failure.contents):
            fixes = [each for each in passes if _follows(checkout, each, failure, work, code)]
            left = still_failing(failure, (p for p in fixes if _has_fix(checkout, p, failure)))
            return Verdict("open", left, self._fixed_on(checkout, left, fixes)) if left else None
        fixes = [
            each
            for each in passes
            if (_is_on_line(each, work) or _is_on_line(each, code))
            and not _is_behind(checkout, each, work)
        ]
        if not (left := still_failing(failure, fixes)):
            return None
        line = checkout.published(code)
        exists = not self._has_lapsed(failure, line) and checkout.can_reach(line, failure.at)
        return Verdict("elsewhere", left if exists else [])

    def _fixed_on(self, checkout: Checkout, tests: list[str], fixes: Sequence[Outcome]) -> str:
        """The branch with a pushed commit that the reader lacks, where all these tests passed."""
        for each in fixes:
            line = self._line(each) if set(each.tests or tests) >= set(tests) else None
            if line and not line.is_private and not checkout.contains(line):
                return line.branch if checkout.can_reach(line, each.at) else ""
        return ""

    def _has_lapsed(self, failure: Outcome, work: Work) -> bool:
        return work.is_private and self._now - failure.at > _PRIVATE_LASTS


def _is_trunk(work: Work) -> bool:
    return work.branch in TRUNKS and not work.is_private


def _is_on_line(passed: Outcome, work: Work) -> bool:
    """Whether a pass ran on the line `work`, going by what the two runs stored."""
    if (ran := passed.work) is None:
        return _is_trunk(work)
    if ran.tree == work.tree:
        # Uncommitted work is often taken from the trunk to a new branch, and seldom back.
        return ran.branch == work.branch or (work.dirty and work.branch in TRUNKS)
    return ran.is_on_branch_of(work) and not work.dirty and not ran.is_private


def _is_behind(checkout: Checkout, passed: Outcome, work: Work) -> bool:
    """Whether another tree's pass ran in the history of a reader who lacks the code that failed."""
    if (ran := passed.work) is None or (ran.tree and ran.tree == work.tree):
        return False
    return checkout.contains(ran)


def _follows(checkout: Checkout, passed: Outcome, failure: Outcome, work: Work, code: Work) -> bool:
    """Whether a pass ran on the code that failed, or on what became of it."""
    if (ran := passed.work) is None:
        return _is_trunk(work)
    if ran.tree and ran.tree == work.tree and _is_on_line(passed, work):
        return True
    if ran.is_on_branch_of(code) and not code.dirty:
        return ran.commit == code.commit or not checkout.descends(code.commit, ran.commit)
    return checkout.descends(ran.commit, code.commit) or _is_same_content(passed, failure)


def _has_fix(checkout: Checkout, passed: Outcome, failure: Outcome) -> bool:
    """Whether the reader has the code on which a test passed."""
    if (ran := passed.work) is None or (place := checkout.place) is None:
        return True
    if passed.contents and not _is_same_content(passed, failure):
        if checkout.holds(failure.contents):
            return False  # the fix is missing, or has been undone
        if checkout.holds(passed.contents):
            return True
    if ran.is_in_place_of(place):
        return True
    if not ran.dirty:
        return checkout.contains(ran)
    # A fix that passed before it was committed is taken to be in the commits that followed.
    has_moved_on = place.commit != ran.commit and checkout.contains(ran)
    return has_moved_on and (ran.branch == place.branch or place.branch in TRUNKS)


def _is_same_content(passed: Outcome, failure: Outcome) -> bool:
    return any(failure.contents.get(file) == digest for file, digest in passed.contents.items())
