"""How many notes on changed functions are flagged, and how many on unchanged ones.

    python -m benchmarks.anchors REPOSITORY...

In a clone, 500 commits back along the first parents, a node writes a note on each of 200 random
functions, as `FILE:LINE`. The clone then moves to the newest commit. A note is flagged if its state
is not `current`. The oracle is `benchmarks/functions.py`. A function counts as unchanged also if
it has been moved or renamed with the rest of it intact. Each disagreement is printed.
"""

import argparse
import random
import subprocess
import sys
from collections import Counter
from contextlib import chdir
from pathlib import Path

from benchmarks.__main__ import isolate
from benchmarks.functions import Function, functions_in
from benchmarks.timing import scratch
from meshnode import Node


def git(top: Path, *arguments: str) -> str:
    return subprocess.check_output(["git", "-C", top, *arguments], text=True)


def functions_at(top: Path, commit: str) -> list[Function]:
    """Moves the clone's branch to `commit`, and lists its functions."""
    git(top, "reset", "--quiet", "--hard", commit)
    files = git(top, "ls-files", "-z").split("\0")
    return [function for file in files for function in functions_in(top, file)]


def fate(function: Function, before: list[Function], after: list[Function]) -> str:
    """What the oracle says became of a function: kept, moved, changed or removed."""
    if namesakes := [each for each in after if each[:3] == function[:3]]:
        return "kept" if any(each.code == function.code for each in namesakes) else "changed"
    known = {each[:3] for each in before}
    is_moved = any(each.code == function.code and each[:3] not in known for each in after)
    return "moved" if is_moved else "removed"


def measure(repository: Path, notes: int, commits: int, seed: int) -> Counter[tuple[str, bool]]:
    """Counts the notes by their function's fate, and by whether they are flagged."""
    with scratch() as top:
        git(top, "clone", "--quiet", "--shared", str(repository.resolve()), ".")
        line = git(top, "rev-list", "--first-parent", f"--max-count={commits + 1}", "HEAD").split()
        before = functions_at(top, line[-1])
        chosen = random.Random(seed).sample(before, min(notes, len(before)))
        with chdir(top), Node.init() as node:
            written = {
                node.memory.learn(f"Remark {number}", subject=f"{each.file}:{each.line}"): each
                for number, each in enumerate(chosen)
            }
            after = functions_at(top, line[0])
            states = {note.id: note.state for note in node.memory.notes(all=True)}
    counts: Counter[tuple[str, bool]] = Counter()
    for note_id, function in written.items():
        expected, state = fate(function, before, after), states[note_id]
        counts[expected, state != "current"] += 1
        if (expected in ("kept", "moved")) != (state == "current") or state == "unmerged":
            place = f"{line[-1][:8]}:{function.file}:{function.line}"
            print(f"{place} {function.name} was {expected}, and is {state}", file=sys.stderr)
    return counts


def share(counts: Counter[tuple[str, bool]], *fates: str) -> str:
    flagged = sum(counts[each, True] for each in fates)
    total = flagged + sum(counts[each, False] for each in fates)
    return f"{flagged} of {total} ({100 * flagged / max(total, 1):.1f} %)"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.anchors", description=__doc__)
    parser.add_argument("repositories", nargs="+", type=Path, metavar="REPOSITORY")
    for name, default in (("--notes", 200), ("--commits", 500), ("--seed", 0)):
        parser.add_argument(name, type=int, default=default)
    given = parser.parse_args()
    isolate()
    print("| Repository | Changed or removed, flagged | Unchanged, flagged | Of those, moved |")
    print("| --- | --- | --- | --- |")
    for repository in given.repositories:
        counts = measure(repository, given.notes, given.commits, given.seed)
        groups = (("changed", "removed"), ("kept", "moved"), ("moved",))
        shares = " | ".join(share(counts, *group) for group in groups)
        print(f"| {repository.resolve().name} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
