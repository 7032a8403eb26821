"""Recall at 10 of `locate`, from history alone, and how well its form for prompts chooses.

    python -m benchmarks.locate REPOSITORY...

It replays each repository's commits, and before each of the last few asks with its subject line.
Then it tries prompts that should get little: `small_talk.txt`, which is model-written, and the
subjects of the other repositories.
"""

import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from benchmarks.histories import Commit
from benchmarks.timing import scratch
from meshnode import Node
from meshnode.base import git

QUESTIONS = 300
PLACES = 10
MAX_FILES = 10


class Change(NamedTuple):
    """A git commit."""

    id: str
    occurrence: Commit
    existing: set[str]  # those of its files that were there before, under the names they had


class Answer(NamedTuple):
    """What came of one question."""

    recall: float
    seconds: float
    told: list[bool]  # for each file that a prompt is told, whether the commit touched it


def history(repository: Path) -> list[Change]:
    """The commits that are no merges, oldest first."""
    options = ("--no-merges", "--date-order", "--reverse", "--name-status", "-M", "-z")
    tokens = iter(git.run(repository, "log", *options, "--format=@%H %at %s").split("\0"))
    changes: list[Change] = []
    for token in filter(None, (each.lstrip("\n") for each in tokens)):
        if token.startswith("@"):
            id_, seconds, subject = token[1:].split(" ", 2)
            subject = subject.encode(errors="replace").decode()
            data = {"message": subject, "files": [], "deleted": [], "renames": []}
            at = datetime.fromtimestamp(int(seconds), UTC)
            changes.append(Change(id_, {"type": "vcs.commit", "at": at, "data": data}, set()))
            continue
        fields, before = changes[-1].occurrence["data"], next(tokens)
        after = next(tokens) if token.startswith("R") else before
        fields["files"].append(after)
        if token != "A":
            changes[-1].existing.add(before)
        if token == "D":
            fields["deleted"].append(before)
        if before != after:
            fields["renames"].append((before, after))
    return changes


def questions(changes: Sequence[Change]) -> list[int]:
    """The places of the last commits of a few files, of which one was there before."""
    return [
        index
        for index, (_, occurrence, existing) in enumerate(changes)
        if existing and len(occurrence["data"]["files"]) <= MAX_FILES and subject_of(occurrence)
    ][-QUESTIONS:]


def subject_of(occurrence: Commit) -> str:
    return str(occurrence["data"]["message"]).strip()


def answers(repository: Path, changes: Sequence[Change], node: Node) -> Iterator[Answer]:
    """Asks each question of a node that has been given only the commits before it."""
    ingested = 0
    for index in questions(changes):
        node.memory.ingest([each.occurrence for each in changes[ingested:index]])
        ingested, (id_, occurrence, wanted) = index, changes[index]
        subject = subject_of(occurrence)
        tree = set(git.run(repository, "ls-tree", "-rz", "--name-only", f"{id_}^").split("\0"))
        found = [each for each in node.memory.locate(subject, limit=3 * PLACES) if each in tree]
        started = time.process_time()
        told = node.memory.likely_files(subject)
        seconds = time.process_time() - started
        recall = len(wanted.intersection(found[:PLACES])) / len(wanted)
        yield Answer(recall, seconds, [each in wanted for each in told if each in tree])


def main(repositories: Sequence[Path]) -> None:
    histories = {each: history(each) for each in repositories}
    talk = Path(__file__).with_name("small_talk.txt").read_text(encoding="utf-8").splitlines()
    print(
        "| History | Recall at 10 | Prompts told | With a right file | Right files"
        " | Told on small talk | Told on others' subjects | CPU time |"
    )
    print("| --- " * 8 + "|")
    recalls = []
    for repository, changes in histories.items():
        others = (each for path, each in histories.items() if path != repository)
        foreign = [subject_of(e[index].occurrence) for e in others for index in questions(e)[::3]]
        with scratch() as folder, Node.init(folder) as node:
            found = list(answers(repository, changes, node))
            stray = [[*map(bool, map(node.memory.likely_files, each))] for each in (talk, foreign)]
        told = [each.told for each in found if each.told]
        shares = [[bool(each.told) for each in found], [*map(any, told)], [*chain(*told)], *stray]
        recalls.append(statistics.mean(each.recall for each in found))
        cells = [f"{100 * statistics.mean(each):.0f} %" if each else "" for each in shares]
        cells.append(f"{1000 * statistics.median(each.seconds for each in found):.0f} ms")
        print(f"| {repository} | {recalls[-1]:.3f} | {' | '.join(cells)} |", flush=True)
    print(f"| Mean | {statistics.mean(recalls):.3f} |" + " |" * 6)


if __name__ == "__main__":
    main([Path(each) for each in sys.argv[1:]] or sys.exit(__doc__))
