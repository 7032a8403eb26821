"""A mesh of two to measure on: one member wrote many notes, a commit each, and one has none yet."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from shutil import copytree

from benchmarks.cache import cached, digest
from benchmarks.notes import learn_each, notes
from benchmarks.timing import enrol, scratch
from meshnode import Node
from meshnode.log import codec, log_pb2


def format_key() -> str:
    """Changes with the tables, a projection's version, the encoding of commits, and the notes.

    Also with the month, because notes fade and certificates expire.
    """
    with scratch() as top, Node.init(top) as node:
        node._log.clock = node.memory._clock = lambda: 0
        ids = [node.memory.learn(note.text, subject=note.subject) for note in notes(3)]
        versions = [(each.name, each.version) for each in node._log.projections]
        with node._log.reading(*node._log.projections) as db:
            tables = db.execute("SELECT sql FROM sqlite_master ORDER BY name").fetchall()
            pages = db.execute("SELECT * FROM pragma_page_size, pragma_user_version").fetchall()
    code = [inspect.getsource(each) for each in (codec, log_pb2, learn_each, enrol, prepared)]
    return digest(ids, versions, tables, pages, code, f"{date.today():%Y-%m}")


@contextmanager
def prepared(count: int) -> Iterator[tuple[Node, Node]]:
    """Fresh copies of the writer and of the member that is behind."""

    def build(top: Path) -> None:
        with Node.init(top / "a", name="a") as writer, Node.init(top / "b") as behind:
            enrol(writer, behind)
            learn_each(writer, count)
            writer._log.refresh()

    with scratch() as top:
        copytree(cached(f"meshnode-{count}", format_key(), build), top, dirs_exist_ok=True)
        with Node.open(top / "a") as writer, Node.open(top / "b") as behind:
            yield writer, behind
