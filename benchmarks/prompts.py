"""How often a prompt gets the note that it is about, and an unrelated prompt gets any note.

    python -m benchmarks.prompts REPOSITORY... [--notes N] [--crowd N] [--history REPOSITORY]

The notes and their prompts are in flask_notes.txt. The unrelated prompts are commit subjects of
each repository. Both are dealt into two halves, of which only the first may be used for tuning.
"""

import argparse
import random
import re
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.timing import scratch
from meshnode import Node
from meshnode.base import git

SUBJECTS = 200  # in each half
HALVES = ("tuning", "held out")


class Case(NamedTuple):
    subject: str
    note: str
    prompt: str


def cases() -> list[Case]:
    lines = Path(__file__).with_name("flask_notes.txt").read_text(encoding="utf-8").splitlines()
    return [Case(*line.split(" | ")) for line in lines if not line.startswith("#")]


def subjects(repository: Path) -> list[str]:
    """Distinct subjects from the whole history, without merges and robots' commits."""
    log = git.run(repository, "log", "--no-merges", "--format=%an%x00%s").split("\n")
    commits = (line.partition("\0") for line in log if line)
    found = sorted({subject for author, _, subject in commits if "bot" not in author.lower()})
    return random.Random(0).sample(found, min(2 * SUBJECTS, len(found)))


def crowd(count: int) -> list[Case]:
    """Notes of 26 words, cut from the comments of Python's standard library."""
    files = sorted(Path(sysconfig.get_path("stdlib")).rglob("*.py")) if count else []
    sources = (
        each.read_text(errors="ignore") for each in files if "site-packages" not in each.parts
    )
    words = " ".join(each for source in sources for each in re.findall("# (.*)", source)).split()
    texts = (" ".join(words[start : start + 26]) for start in range(0, len(words), 26))
    return [
        Case(f"lib/m{n % 500}.py", text, "") for n, text in zip(range(count), texts, strict=False)
    ]


def teach(node: Node, stored: Sequence[Case]) -> None:
    notes = ({"subject": each.subject, "text": each.note} for each in stored)
    node.memory.ingest([{"type": "context.learning", "data": data} for data in notes])


def told(node: Node, prompt: str) -> list[str]:
    topics = node.memory.recall(prompt).topics
    return [each.sources[0].text for topic in topics for each in topic.relationships]


def score(node: Node, asked: Sequence[Case]) -> tuple[float, float, float]:
    """The share that get their note, the others that come with it, and the share misled."""
    answers = [(each.note, told(node, each.prompt)) for each in asked]
    others = [len(notes) - 1 for note, notes in answers if note in notes]
    misled = sum(bool(notes) and note not in notes for note, notes in answers)
    return len(others) / len(asked), sum(others) / max(len(others), 1), misled / len(asked)


def share_with_notes(node: Node, prompts: Sequence[str]) -> float:
    return sum(bool(told(node, each)) for each in prompts) / max(len(prompts), 1)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.prompts",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("repositories", nargs="+", type=Path, metavar="REPOSITORY")
    parser.add_argument("--notes", type=int, choices=range(2, 201), default=200, metavar="N")
    parser.add_argument("--crowd", type=int, default=0, metavar="N", help="store N other notes")
    parser.add_argument("--history", type=Path, help="Flask's repository, to import as well")
    arguments = parser.parse_args()
    stored = cases()
    left_out = random.Random(0).sample(stored, len(stored) - arguments.notes)
    stored = [each for each in stored if each not in left_out]
    with scratch() as folder, Node.init(folder) as node:
        teach(node, stored + crowd(arguments.crowd))
        if arguments.history:
            node.memory.import_git(arguments.history)
        print(f"| {len(stored)} notes | {' | '.join(HALVES)} |\n| --- | --- | --- |")
        right, others, misled = zip(*(score(node, stored[half::2]) for half in (0, 1)), strict=True)
        _print_row("Prompts that get their note", right, ".1%")
        _print_row("Other notes that come with it, on average", others, ".2f")
        _print_row("Prompts that get only other notes", misled, ".1%")
        if left_out[1:]:
            asked = [each.prompt for each in left_out]
            shares = [share_with_notes(node, asked[half::2]) for half in (0, 1)]
            _print_row("Prompts whose note is not stored, that get another", shares, ".1%")
        for repository in arguments.repositories:
            found = subjects(repository)
            shares = [share_with_notes(node, found[half::2]) for half in (0, 1)]
            _print_row(f"Subjects of {repository} that get any note", shares, ".1%")


def _print_row(name: str, values: Sequence[float], form: str) -> None:
    print(f"| {name} | {' | '.join(format(each, form) for each in values)} |", flush=True)


if __name__ == "__main__":
    main()
