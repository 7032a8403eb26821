"""One member's node and work tree, after some days of a busy team of five.

A year has 200,000 shared events, and a million calls of this member's hooks. Every day is alike.
The work tree is a git repository of 500 files with 8 functions each. A few files get most of the
work, and the busiest a seventh of it.

Each shared write is a signed commit. To prepare sooner, all
members sign straight into the one log, a day is flushed at once, and the anchor that `learn` gave
a function is used again for its later notes. `SHARED` has the mix.

Of the hook calls, 20 % follow an edit and 4 % an error. Those are replayed in process, as what the
hook records, between the shared writes and on a simulated clock. The others write nothing to the
log: 55 % follow a read, 15 % another tool, and 6 % are starts, prompts and stops. Each day ends
with the steps of the sweep that its hooks would have taken.
"""

import json
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from datetime import timedelta
from itertools import accumulate, count
from pathlib import Path

from benchmarks.notes import notes
from benchmarks.timing import enrol, scaled, scratch
from meshnode import Node
from meshnode.base import git, times
from meshnode.code.tree import WorkTree
from meshnode.log.schema import last_event
from meshnode.memory import note_events
from meshnode.memory.occurrences import to_event
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.node.core import Core
from meshnode.workflows import DONE, Workflow, wait

YEAR_DAYS = 365
SHARED_EVENTS = 200_000
HOOK_CALLS = 1_000_000
EDIT_SHARE, ERROR_SHARE = 0.2, 0.04

# How often each is done, in 100 writes. Those after `mark` write two to four events.
SHARED = {
    "commit": 36,
    "failure": 12,
    "fix": 12,
    "note": 14,
    "decision": 3,
    "mark": 3,
    "mail": 4,
    "record": 9,
    "claim": 5,
    "workflow": 2,
}

FILES = [f"src/part{number % 20}/file{number}.py" for number in range(500)]
FOLDER = Path(".git", "meshnode")

Occurrence = tuple[str, dict[str, object]]  # its type and data

_MEMBERS = 5
_FUNCTIONS = 8
_SHARES = list(accumulate(1 / rank for rank in range(1, len(FILES) + 1)))
_WRITES_A_ROUND = 4  # between two runs of local events

_approval = wait("approval", "go")
REVIEW = Workflow("review", start=_approval, transitions={_approval: {"go": DONE}})


def build(top: Path, days: int, end: int) -> None:
    """Fills a folder with the work tree and its node, as they are after `days` that end then."""
    _write_tree(top)
    with scratch() as others, ExitStack() as stack:
        team = _Team(top, others, stack, end - days * times.DAY)
        for _ in range(days):
            team.work_a_day()
        team.node._log.refresh()


def _write_tree(top: Path) -> None:
    for number, name in enumerate(FILES):
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        functions = (
            f"def step{number}_{each}(order):\n    return order.size * {each} + {number}\n"
            for each in range(_FUNCTIONS)
        )
        (top / name).write_text("\n\n".join(functions))
    git.run(top, "init", "--initial-branch", "main")
    git.run(top, "add", ".")
    git.run(top, "-c", "user.name=bench", "-c", "user.email=bench@localhost", "commit", "-m", "Add")


class _Team:
    """The members, each of whom writes to the first one's log with a key of their own."""

    def __init__(self, top: Path, others: Path, stack: ExitStack, start: int) -> None:
        self._now, self._chance, self._numbers = start, random.Random(0), count()
        self._texts = (each.text.partition(": ")[2] for each in notes(10 * SHARED_EVENTS))
        self._anchored: dict[str, dict[str, object]] = {}
        self._failing: list[dict[str, object]] = []
        self._notes: list[str] = []
        self._tree = WorkTree(top)
        self._work = {"branch": "main", "commit": git.run(top, "rev-parse", "HEAD").strip()}

        def new_node(path: Path, name: str) -> Node:
            return stack.enter_context(Node.init(path, name=name, clock=self._tick, work_tree=top))

        self.node = new_node(top / FOLDER, "member0")
        self._members = [self.node]
        for number in range(1, _MEMBERS):
            enrol(self.node, member := new_node(others / str(number), "new"), f"member{number}")
            parts = (self.node._folder, self.node._log.database, member._team.keys)
            self._members.append(Node(Core(*parts, self._tick, lambda: top)))
        for member in self._members:
            member.workflows.register(REVIEW)

    def _tick(self) -> int:
        self._now += 1
        return self._now

    def work_a_day(self) -> None:
        shared, calls = (scaled(each) / YEAR_DAYS for each in (SHARED_EVENTS, HOOK_CALLS))
        start, written, called = self._now, 0, 0
        with self.node._log.database.writing() as db:
            while written < shared:
                before = last_event(db)
                for name in self._chance.choices(*_columns(SHARED), k=_WRITES_A_ROUND):
                    if written + last_event(db) - before < shared:
                        getattr(self, f"_{name}")(self._chance.choice(self._members))
                written += last_event(db) - before
                done = min(written / shared, 1)
                self._append(self.node, self._recorded(round(calls * done) - called))
                called = round(calls * done)
                self._now = max(self._now, start + int(done * times.DAY))
        while self.node._core.sweep():
            pass

    def _recorded(self, calls: int) -> Iterator[Occurrence]:
        for draw in [self._chance.random() for _ in range(calls)]:
            if draw < EDIT_SHARE:
                yield "agent.file_edit", {"file": self._file()}
            elif draw < EDIT_SHARE + ERROR_SHARE:
                tool, files = self._chance.choice([("Bash", [])] * 3 + [("Edit", [self._file()])])
                data = {"tool": tool, "error": f"ValueError: {next(self._texts)}", "files": files}
                yield "agent.tool_error", data

    def _append(self, member: Node, occurrences: Iterable[Occurrence]) -> list[str]:
        """Stores them as `ingest` does, less its search for secrets, and returns their ids."""
        events = [to_event({"type": t, "data": data}, self._tick()) for t, data in occurrences]
        member._log.append(events)
        return [each.id.hex() for each in events]

    def _file(self) -> str:
        return self._chance.choices(FILES, cum_weights=_SHARES)[0]

    def _commit(self, member: Node) -> None:
        files = [self._file() for _ in range(self._chance.choice((1, 1, 2, 2, 3, 6)))]
        data = {"message": next(self._texts)[:60], "files": files}
        self._append(member, [("vcs.commit", data)])

    def _failure(self, member: Node) -> None:
        file = self._file()
        task = f"tests/test_{Path(file).stem}.py::test_{self._chance.randrange(_FUNCTIONS)}"
        self._failing.append(run := {"task": task, "files": [file], "work": self._work})
        error = f"AssertionError: {next(self._texts)[:80]}"
        self._append(member, [("ci.run.failed", run | {"error": error})])

    def _fix(self, member: Node) -> None:
        """Passes the test that has failed longest. If more than 20 fail, it passes all but 20."""
        fixed = self._failing[: max(1, len(self._failing) - 20)]
        del self._failing[: len(fixed)]
        self._append(member, [("ci.run.passed", each) for each in fixed])

    def _note(self, member: Node, type_: str = "context.learning") -> None:
        file = self._file()
        subject = f"{file}::step{FILES.index(file)}_{self._chance.randrange(_FUNCTIONS)}"
        if subject not in self._anchored:
            draft, tree = {"text": "Draft", "subject": subject}, self._tree
            found = note_events.subject_of(draft, subject, tree, True)
            event, _ = note_events.make(OccurrenceType.LEARNING, draft, 0, False, tree, found)
            self._anchored[subject] = json.loads(event.payload)
        data = self._anchored[subject] | {"text": next(self._texts)}
        self._notes += self._append(member, [(type_, data)])

    def _decision(self, member: Node) -> None:
        self._note(member, "context.decision")

    def _mark(self, member: Node) -> None:
        """Marks the latest note. One mark in twenty pins it."""
        memory = member.memory
        marks: dict[Callable[[str], object], int] = {memory.forget: 9, memory.weaken: 10}
        if self._notes:
            self._chance.choices(*_columns(marks | {memory.pin: 1}))[0](self._notes.pop())

    def _mail(self, member: Node) -> None:
        member.mail.post(f"board{self._chance.randrange(4)}", next(self._texts))

    def _record(self, member: Node) -> None:
        """Each task is edited about three times."""
        key = f"task{next(self._numbers) // 3}"
        member.records.put("tasks", key, {"title": next(self._texts)[:60], "owner": member.name})

    def _claim(self, member: Node) -> None:
        member.presence.claim(file := self._file(), duration=timedelta(hours=1))
        if self._chance.random() < 0.5:
            member.presence.release(file)

    def _workflow(self, member: Node) -> None:
        """All but one in twenty come to an end."""
        member.workflows.start("review", value := f"change{next(self._numbers)}")
        if self._chance.random() < 0.95:
            member.workflows.cancel("review", value)


def _columns(weights: dict) -> tuple[list, list[int]]:
    return list(weights), list(weights.values())
