"""A text that many nodes edit, and what must be left of it, worked out without the product's merge.

Each edit inserts one line that no other has, removes one that its author sees, or does both.
"""

from dataclasses import dataclass

from meshnode.records import Splice
from tests.simulation.ledger import require
from tests.simulation.writes import secret

RECORD = ("pages", "journal")


def lines_on(node):
    record = node.records.get(*RECORD)
    return (record.fields.get("body", "") if record else "").splitlines(keepends=True)


@dataclass(frozen=True)
class Edit:
    seen: list  # the lines that its author saw
    index: int
    added: str  # a line, or nothing
    removed: str

    @classmethod
    def choose(cls, node, random, number):
        seen, line = lines_on(node), f"{secret(number)} é🙂\n"
        if not seen or random.random() < 0.5:
            return cls(seen, len(seen), line, "")
        index = random.randrange(len(seen))
        return cls(
            seen, index, *random.choice(((line, ""), (line, seen[index]), ("", seen[index])))
        )

    def write(self, node):
        start = len("".join(self.seen[: self.index])) if self.index < len(self.seen) else None
        node.records.put(*RECORD, {"body": Splice(self.added, start, len(self.removed))})

    @property
    def result(self):
        rest = self.seen[self.index + bool(self.removed) :]
        return [*self.seen[: self.index], self.added, *rest]


def check(node, edits, owed, intact):
    """`edits` are by event id. A purge takes an edit's own line, and undoes no removal."""
    lines = lines_on(node)
    held = {event: edit for event, edit in edits.items() if event in owed}
    added = {edit.added for event, edit in held.items() if event in intact} - {""}
    require(set(lines) <= added, "the text has a line that was purged, or never written")
    require(len(set(lines)) == len(lines), "the text has a line twice")
    removed = {edit.removed for edit in held.values()}
    require(added - removed <= set(lines), "the text has lost a line")
    require(removed.isdisjoint(lines), "the text has a line that was removed")
    for edit in held.values():
        common = [line for line in edit.result if line in lines]
        require(common == sorted(common, key=lines.index), "the text's lines have changed places")
