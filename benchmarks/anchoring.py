"""A `learn` in process, inside a git work tree, where the note is anchored to its code.

The tree is a clone of a repository whose one commit has meshnode's own source. Each note is on the
same class. On the side branch, a commit has changed three files, and that class is being edited.
Each is beside one `git status`, which an anchor needs, and the first note of each does not count.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from shutil import copytree, ignore_patterns

import meshnode
from benchmarks.notes import notes
from benchmarks.timing import Row, in_turns, repeats, scratch, seconds
from meshnode import Node
from meshnode.base import git

ROUNDS = 50
FILE, SYMBOL = "log/store.py", "Log"
IDENTITY = ("-c", "user.name=benchmark", "-c", "user.email=benchmark@example.com")


def commit(top: Path) -> None:
    git.run(top, "add", "--all")
    git.run(top, *IDENTITY, "commit", "--message", "Change")


def edit(file: Path, old: str, new: str) -> None:
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def clones(top: Path) -> tuple[Path, Path]:
    """One on the main line, and one on a side branch."""
    origin, main, side = (top / name for name in ("origin", "main", "side"))
    copytree(Path(meshnode.__file__).parent, origin, ignore=ignore_patterns("__pycache__"))
    git.run(origin, "init", "--initial-branch=main")
    commit(origin)
    for clone in (main, side):
        git.run(top, "clone", str(origin), str(clone))
    git.run(side, "switch", "--create", "side")
    for file in (FILE, "log/writer.py", "log/entries.py"):
        edit(side / file, "import sqlite3", "import sqlite3, this")
    commit(side)
    edit(side / FILE, f"class {SYMBOL}:", f"class {SYMBOL}(object):")
    return main, side


def rows() -> Iterator[Row]:
    def learn(node: Node) -> float:
        return seconds(lambda: node.memory.learn(next(fresh).text, subject=f"{FILE}::{SYMBOL}"))

    rounds = 1 + repeats(ROUNDS)
    fresh = notes(2 * rounds)
    with scratch() as top:
        main, side = clones(top)
        Node.init(top / "node").close()
        with (
            Node.open(top / "node", work_tree=main) as on_main,
            Node.open(top / "node", work_tree=side) as on_side,
        ):
            status = partial(seconds, partial(git.run, main, "status", "--porcelain", "-uall"))
            samples = in_turns(rounds, partial(learn, on_main), partial(learn, on_side), status)
            assert {each.symbol for each in on_side.memory.notes()} == {SYMBOL}
    level, edited, theirs = (each[1:] for each in samples)
    yield Row("`learn` on a class, on the main line", level, "`git status`", theirs, None)
    yield Row("The same, on a side branch that has edited it", edited, "the same", theirs, None)
