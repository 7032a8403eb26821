"""The edits that agents have made in the last minutes, here and on other nodes.

They are true for too short a time to belong in the log, so they have an SQLite file of their own.
It is never flushed, and is made anew if it is damaged. All its times are by this machine's clock.
"""

import os
import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from meshnode.base.times import MINUTE
from meshnode.errors import StorageError
from meshnode.log.connections import create_private

LIFETIME = 15 * MINUTE
MAX_EDITS = 100  # of one node; the oldest give way
MAX_SYMBOLS = 3
MAX_NAME_LENGTH = 200  # of an agent, a branch or a symbol

HERE = b""  # in place of this node's own id

_AHEAD = MINUTE  # an edit that is dated later than this shows that the clock has been set back
_LOCK_SECONDS = 0.5
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS edits (
        node BLOB NOT NULL,
        conversation TEXT NOT NULL,
        agent TEXT NOT NULL,
        branch TEXT NOT NULL,
        file TEXT NOT NULL,
        symbols TEXT NOT NULL,  -- one on each line
        at INTEGER NOT NULL,
        tree TEXT NOT NULL,
        has_ended INTEGER NOT NULL,
        PRIMARY KEY (node, conversation, tree, file)
    ) WITHOUT ROWID
"""
_COLUMNS = "node, conversation, agent, branch, file, symbols, at, tree, has_ended"


class Edit(NamedTuple):
    """The last edit of one file in one conversation of an agent."""

    node: bytes  # the member's node id, or HERE
    conversation: str  # a hash of its id
    agent: str  # as in `meshnode hook AGENT`
    branch: str  # "" if none is checked out
    file: str  # relative to the top of the work tree
    symbols: tuple[str, ...]  # those that the conversation has edited, the latest first
    at: int
    tree: str = ""  # the top of the work tree; it never leaves this machine
    has_ended: bool = False  # the conversation has; that is known only on its own machine


class EditStore:
    """The file at `path`. Each call opens it anew. A write that fails raises StorageError."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def current(self, now: int, node: bytes | None = None) -> list[Edit]:
        """Returns the edits that have not expired, newest first: all, or those of one node."""
        query = f"""
            SELECT {_COLUMNS} FROM edits
            WHERE at BETWEEN :earliest AND :latest AND (:node IS NULL OR node = :node)
            ORDER BY at DESC, file
        """
        values = {"earliest": now - LIFETIME, "latest": now + _AHEAD, "node": node}
        if os.path.exists(self.path):
            with suppress(sqlite3.Error), closing(_connect(self.path)) as db:
                return [_from_row(*row) for row in db.execute(query, values)]
        return []

    def record(self, edits: Sequence[Edit], now: int) -> None:
        """Adds edits that were made here. Each keeps the symbols of the one that it follows."""

        def write(db: sqlite3.Connection) -> None:
            for edit in edits:
                earlier = db.execute(
                    """
                    SELECT symbols FROM edits
                    WHERE node = ? AND conversation = ? AND tree = ? AND file = ? AND branch = ?
                    """,
                    (HERE, edit.conversation, edit.tree, edit.file, edit.branch),
                ).fetchone()
                symbols = [*edit.symbols, *(earlier[0].splitlines() if earlier else ())]
                _insert(db, [edit._replace(symbols=tuple(dict.fromkeys(symbols))[:MAX_SYMBOLS])])
            db.execute(
                """
                DELETE FROM edits
                WHERE node = :here AND (conversation, tree, file) NOT IN (
                    SELECT conversation, tree, file FROM edits
                    WHERE node = :here ORDER BY at DESC LIMIT :kept
                )
                """,
                {"here": HERE, "kept": MAX_EDITS},
            )

        self._write(write, now)

    def end(self, conversations: Collection[str], now: int) -> None:
        """Records that these conversations of agents here have ended. Their edits stay."""
        update = "UPDATE edits SET has_ended = 1 WHERE node = ? AND conversation = ?"
        if rows := [(HERE, each) for each in conversations]:
            self._write(lambda db: db.executemany(update, rows), now)

    def _write(self, write: Callable[[sqlite3.Connection], object], now: int) -> None:
        """Drops what has expired and calls `write`, in one transaction."""
        for is_last_try in (False, True):
            create_private(self.path)
            try:
                with closing(_connect(self.path)) as db:
                    _prepare(db)
                    db.execute("BEGIN IMMEDIATE")
                    bounds = (now - LIFETIME, now + _AHEAD)
                    db.execute("DELETE FROM edits WHERE at NOT BETWEEN ? AND ?", bounds)
                    write(db)
                    db.execute("COMMIT")
                    return
            except sqlite3.Error as error:
                if is_last_try or not _is_damage(error):
                    raise StorageError(f"cannot write {self.path}: {error}") from error
                self.path.unlink(missing_ok=True)


class OpenEditStore:
    """The same file as the daemon uses it, from one thread: kept open, and written by difference.

    A call that fails raises StorageError. After that, or if the file was replaced, it starts anew.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._db: sqlite3.Connection | None = None
        self._inode = 0  # of the file that is open
        self._own: tuple[int, list[Edit]] | None = None  # with SQLite's count of others' writes
        self._written: dict[bytes, frozenset[Edit]] | None = None  # None: we do not know

    def own(self, now: int) -> list[Edit]:
        """Returns what may be told of the current edits that were made here, newest first."""
        if not os.path.exists(self._path):
            return []
        with self._using() as db:
            (version,) = db.execute("PRAGMA data_version").fetchone()
            if self._own is None or self._own[0] != version:
                rows = db.execute(
                    """
                    SELECT node, conversation, agent, branch, file, symbols, max(at), '', 0
                    FROM edits WHERE node = ?
                    GROUP BY conversation, file ORDER BY max(at) DESC, file
                    """,
                    (HERE,),
                )
                self._own = version, [_from_row(*row) for row in rows]
            return [each for each in self._own[1] if now - LIFETIME <= each.at <= now + _AHEAD]

    def mirror(self, by_node: Mapping[bytes, frozenset[Edit]]) -> None:
        """Makes these the only edits of other nodes. It writes only if that changes the file."""
        if not any(by_node.values()) and not os.path.exists(self._path):
            return
        with self._using() as db:
            if self._written is None:
                self._written = _others(db)
            none: frozenset[Edit] = frozenset()
            gone: list[Edit] = []
            new: list[Edit] = []
            for node in self._written.keys() | by_node.keys():
                before, after = self._written.get(node, none), by_node.get(node, none)
                if before is not after:
                    gone += before - after
                    new += after - before
            if gone or new:
                db.execute("BEGIN IMMEDIATE")
                db.executemany(
                    """
                    DELETE FROM edits WHERE node = ? AND conversation = ? AND tree = '' AND file = ?
                    """,
                    ((each.node, each.conversation, each.file) for each in gone),
                )
                _insert(db, new)
                db.execute("COMMIT")
            self._written = dict(by_node)

    def close(self) -> None:
        if self._db:
            self._db.close()
        self._db = self._own = self._written = None

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        try:
            create_private(self._path)
            inode = self._path.stat().st_ino
            if self._db is None or inode != self._inode:
                self.close()
                self._db, self._inode = _connect(self._path), inode
                _prepare(self._db)
            yield self._db
        except (sqlite3.Error, OSError) as error:
            self.close()
            if _is_damage(error):
                with suppress(OSError):
                    self._path.unlink()
            raise StorageError(f"cannot use {self._path}: {error}") from error


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, _LOCK_SECONDS, isolation_level=None)


def _prepare(db: sqlite3.Connection) -> None:
    """Readies a connection for writing."""
    db.execute("PRAGMA synchronous = OFF")
    db.execute("PRAGMA journal_mode = TRUNCATE")
    db.execute(_SCHEMA)


def _is_damage(error: Exception) -> bool:
    return type(error) is sqlite3.DatabaseError  # a full or busy disk is a subclass


def _others(db: sqlite3.Connection) -> dict[bytes, frozenset[Edit]]:
    rows = db.execute(f"SELECT {_COLUMNS} FROM edits WHERE node != ? ORDER BY node", (HERE,))
    edits = (_from_row(*row) for row in rows)
    return {node: frozenset(group) for node, group in groupby(edits, lambda each: each.node)}


def _insert(db: sqlite3.Connection, edits: Iterable[Edit]) -> None:
    rows = ((*each[:5], "\n".join(each.symbols), *each[6:]) for each in edits)
    db.executemany(f"REPLACE INTO edits ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)


def _from_row(
    node: bytes,
    conversation: str,
    agent: str,
    branch: str,
    file: str,
    symbols: str,
    at: int,
    tree: str,
    has_ended: int,
) -> Edit:
    names = tuple(symbols.splitlines())
    return Edit(node, conversation, agent, branch, file, names, at, tree, bool(has_ended))
