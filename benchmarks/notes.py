"""The notes that every tool is given: about 170 bytes each, on one of 500 files."""

import random
from collections.abc import Callable, Iterator
from hashlib import sha256
from itertools import accumulate, islice
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple

from meshnode import Node
from meshnode.memory.occurrences import to_event

NOTES = 20_000

_FILES = 500
_WORDS = 5000
_TEXT_BYTES = 140


class Note(NamedTuple):
    subject: str
    text: str

    def __str__(self) -> str:
        return f"{self.subject}: {self.text}\n"

    @property
    def query(self) -> str:
        """Words that find this note."""
        return " ".join(self.text.split()[1:6])

    @property
    def path(self) -> str:
        """Where git and Syncthing keep it. With a file for each note, writers never conflict."""
        return f"{self.subject.removeprefix('src/')}/{sha256(self.text.encode()).hexdigest()[:16]}"

    def write(self, top: Path) -> None:
        (top / self.path).parent.mkdir(parents=True, exist_ok=True)
        (top / self.path).write_text(str(self))

    @property
    def occurrence(self) -> dict[str, object]:
        return {"type": "context.learning", "data": self._asdict()}


Share = Callable[[Note], float]  # writes a note, and returns the seconds until a peer has read it


def notes(count: int, seed: int = 0) -> Iterator[Note]:
    """No two are equal. As in prose, a few words are common and most are rare."""
    chance = random.Random(0)
    words = [
        "".join(chance.choices(ascii_lowercase, k=chance.randint(2, 9))) for _ in range(_WORDS)
    ]
    shares = list(accumulate(1 / rank for rank in range(1, _WORDS + 1)))
    chance.seed(seed)
    for number in range(count):
        text = f"Note {seed}.{number}: " + " ".join(chance.choices(words, cum_weights=shares, k=50))
        file = chance.randrange(_FILES)
        yield Note(f"src/part{file % 20}/file{file}.py", text[:_TEXT_BYTES].strip())


def learn_each(node: Node, count: int) -> None:
    """One commit for each note, as `learn` makes it. They are stored in bulk, to set up sooner."""
    log, stream = node._log, notes(count)
    with log.database.in_bulk():
        while groups := [[to_event(each.occurrence, log.clock())] for each in islice(stream, 1000)]:
            with log._writing() as (db, writer):
                log._commit(db, writer, groups)
