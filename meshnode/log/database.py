"""One SQLite file that many processes share: transactions, fair turns, format versions."""

import os
import sqlite3
import sys
import time
from _thread import RLock, get_ident  # as in `threading`, which hooks would import only for these
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from meshnode.base import system
from meshnode.errors import StorageError
from meshnode.log.connections import (
    connect,
    connect_without_locks,
    copy_without_locks,
    create_private,
    file_stamp,
    open_folder,
)
from meshnode.log.sqlite_errors import Explained, is_refused_by_disk, primary_code, write_barrier

Migration = Sequence[str]

blob = bytearray  # sqlite3 binds it at once, but first searches for an adapter for `bytes`

LOCK_WAIT_SECONDS = 120

_APPLICATION_ID = 0x4D455348  # "MESH"
_READER_WAIT = "PRAGMA busy_timeout = 30000"
_SCRUB_WAIT = "PRAGMA busy_timeout = 1000"  # writers wait too, for as long
_PARAMETERS_PER_QUERY = 500
_MIN_SHRUNK_BYTES = 1 << 20
_MAX_REWRITTEN_BYTES = 32 << 20  # which takes a few tenths of a second

# In KiB (which the minus says), pages and bytes.
_USUAL_SIZES = {"cache_size": -16 << 10, "wal_autocheckpoint": 1000, "journal_size_limit": 16 << 20}
_BULK_SIZES = {"cache_size": -24 << 10, "wal_autocheckpoint": 32_000, "journal_size_limit": -1}
_DRAFT_SIZES = {"temp_store": "FILE", "temp.cache_size": -32 << 10, "temp.journal_mode": "OFF"}


class LockedError(StorageError):
    """Another writer did not finish in time."""


class Database:
    """A connection that threads may share. With no path, the database lives in memory.

    `migrations[n]` takes the file from format n to format n + 1.
    """

    def __init__(self, path: Path | None, migrations: Sequence[Migration]) -> None:
        self.path = path
        self._newest_format = len(migrations)
        self._mutex = RLock()
        self._holder: int | None = None  # the thread whose transaction is under way
        self._is_writing = False
        self._after_commit: list[Callable[[], object]] = []
        self._turnstile: int | None = None
        self._refusal: StorageError | None = None  # why the file is open for reading only
        self._copied: object = (
            None  # the `file_stamp` of the file, if the connection is a copy of it
        )
        self._use(connect(path))
        try:
            if path is not None:
                self._turnstile = open_folder(path.parent)
            self._configure()
            with self._explained:
                is_current = self._format() == len(migrations)
            if not is_current:
                self._migrate(migrations)
        except BaseException:
            self.close()
            raise

    def _use(self, db: sqlite3.Connection) -> None:
        self._db, self._explained = db, Explained(db, self.path)

    def _configure(self) -> None:
        """Sets a new connection up. If the disk takes no writes, it opens one that only reads."""
        self._copied = None
        try:
            with self._explained as db:
                self._when_free(self._check_owner)
                # The busy timeout does not cover the switch to WAL, which two creators race for.
                self._when_free(lambda: db.execute("PRAGMA journal_mode = WAL").fetchone())
            self._refusal = None
        except StorageError as error:
            if not (self.path and is_refused_by_disk(error) and os.path.getsize(self.path)):
                raise
            self._db.close()
            if write_barrier(self.path.parent):
                copy, self._copied = copy_without_locks(self.path, error)
                self._use(copy)
            else:
                self._use(connect_without_locks(self.path, error))
            self._refusal = error
        with self._explained as db:
            db.execute(_READER_WAIT)
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA fullfsync = ON")  # macOS: fsync alone stops at the cache
            db.execute("PRAGMA secure_delete = ON")  # a purged payload is overwritten
            db.execute("PRAGMA temp_store = MEMORY")  # or a savepoint copies pages to a file
            self._size(_USUAL_SIZES)

    def _connection(self, *, to_write: bool = False) -> Explained:
        """Returns the connection. One without locks is opened anew: the disk may have recovered.

        A copy serves reads until the file changes.
        """
        is_kept = (
            self._copied and self.path and not to_write and self._copied == file_stamp(self.path)
        )
        if self._refusal is not None and not self.is_held and not is_kept:
            self._db.close()
            self._use(connect(self.path))
            self._configure()
        return self._explained

    def _migrate(self, migrations: Sequence[Migration]) -> None:
        with self.writing() as db:
            for migration in migrations[self._format() :]:
                for statement in migration:
                    db.execute(statement)
            db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {len(migrations)}")

    def _check_owner(self) -> None:
        query = "SELECT application_id FROM pragma_application_id, sqlite_master LIMIT 1"
        if self._db.execute(query).fetchall() not in ([], [(_APPLICATION_ID,)]):
            raise StorageError(f"{self.path} is another program's database; choose another folder")

    def _format(self) -> int:
        found: int = self._db.execute("PRAGMA user_version").fetchone()[0]
        if found > self._newest_format:
            raise StorageError(
                f"{self.path} is in format {found} and this meshnode reads up to format"
                f" {self._newest_format}; upgrade meshnode"
            )
        return found

    def close(self) -> None:
        with self._mutex:
            self._db.close()
            self._refusal = None
            if self._turnstile is not None:
                os.close(self._turnstile)
                self._turnstile = None

    @property
    def is_held(self) -> bool:
        """Whether the calling thread is inside a transaction."""
        return self._holder == get_ident()

    @property
    def is_reading(self) -> bool:
        """Whether the calling thread is inside `reading`, where it cannot start to write."""
        return self.is_held and not self._is_writing

    @property
    def is_awaited(self) -> bool:
        """Whether another writer waits for the transaction under way to end."""
        if self._turnstile is None:
            return False
        if not system.try_lock(self._turnstile):
            return True
        system.unlock(self._turnstile)
        return False

    def version(self) -> tuple[int, int]:
        """Returns a value that changes with each write, by any process. It waits for no other."""
        with self.reading() as db:
            return db.execute("PRAGMA data_version").fetchone()[0], db.total_changes

    def reading(self) -> AbstractContextManager[sqlite3.Connection]:
        """Opens one consistent snapshot. Inside another transaction, it is that transaction."""
        return self._explained if self.is_held else self._read()

    def writing(self, patience: float | None = None) -> AbstractContextManager[sqlite3.Connection]:
        """Opens a write that is all or nothing, and durable on return. It joins an outer write.

        It waits for other writers for `patience` seconds, by default for LOCK_WAIT_SECONDS.
        """
        if not self.is_held:
            return self._write(patience)
        if not self._is_writing:
            raise RuntimeError("a write cannot start inside a read")
        self._check_not_aborted()
        return self._explained

    @contextmanager
    def _read(self) -> Iterator[sqlite3.Connection]:
        with self._mutex, self._connection() as db:
            db.execute("BEGIN")
            self._holder = get_ident()
            try:
                yield db
            finally:
                self._holder = None
                db.rollback()

    @contextmanager
    def _write(self, patience: float | None) -> Iterator[sqlite3.Connection]:
        with self._mutex, self._connection(to_write=True) as db:
            if self._refusal is not None:
                raise StorageError(str(self._refusal)) from self._refusal.__cause__
            try:
                self._begin_writing(patience)
                self._format()  # a newer meshnode may have migrated the file since we opened it
                self._holder, self._is_writing = get_ident(), True
                yield db
                self._check_not_aborted()
                db.commit()
            finally:
                self._holder, self._is_writing = None, False
                callbacks, self._after_commit = self._after_commit, []
                db.rollback()
        for callback in callbacks:
            callback()

    @contextmanager
    def drafting(self) -> Iterator[sqlite3.Connection]:
        """Opens a transaction that changes only temporary tables, and so waits for no writer."""
        with self._read() as db:
            yield db
            db.commit()

    def keep_temporary_tables_on_disk(self) -> None:
        """Lets them outgrow the cache, in a file that has no name and ends with the process."""
        self._size(_DRAFT_SIZES)

    @contextmanager
    def reading_a_copy(self) -> Iterator[sqlite3.Connection]:
        """Opens a snapshot in memory, which the caller may change. It is thrown away afterwards."""
        with self._mutex, self._connection() as db, closing(connect(None)) as copy:
            db.backup(copy)
            refusal, self._refusal = self._refusal, None
            self._use(copy)
            try:
                with self._read():
                    yield copy
            finally:
                self._use(db)
                self._refusal = refusal

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Marks a part of a write that an exception undoes, even if the caller then carries on."""
        with self.writing() as db:
            db.execute("SAVEPOINT part")
            try:
                yield
            except BaseException:
                if db.in_transaction:
                    db.execute("ROLLBACK TO part")
                raise
            finally:
                if db.in_transaction:
                    db.execute("RELEASE part")

    def _check_not_aborted(self) -> None:
        """Raises if SQLite has undone the transaction, as it does on a full disk."""
        if not self._db.in_transaction:
            raise StorageError("an earlier failure undid this transaction; nothing was written")

    def after_commit(self, callback: Callable[[], object]) -> None:
        """Calls `callback` once, when the current write is durable, and never if it fails."""
        if callback not in self._after_commit:
            self._after_commit.append(callback)

    def scrub(self) -> bool:
        """Empties the WAL, which keeps old copies of pages, and so of erased payloads.

        Returns False if a long read or a full disk prevents that.
        """
        with self._mutex, suppress(sqlite3.Error):
            self._db.execute(_SCRUB_WAIT)
            try:
                return not self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0]
            finally:
                self._db.execute(_READER_WAIT)
        return False

    def shrink(self) -> None:
        """Gives the free pages back to the disk, if they are many and that is quickly done.

        Otherwise later writes fill them.
        """
        query = """
            SELECT freelist_count * page_size, (page_count - freelist_count) * page_size
            FROM pragma_freelist_count, pragma_page_count, pragma_page_size
        """
        with self._mutex, suppress(sqlite3.Error):
            free, used = self._db.execute(query).fetchone()
            if free > max(used / 2, _MIN_SHRUNK_BYTES) and used <= _MAX_REWRITTEN_BYTES:
                self._db.execute("PRAGMA busy_timeout = 0")
                try:
                    self._db.execute("VACUUM")
                    self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
                finally:
                    self._db.execute(_READER_WAIT)

    @contextmanager
    def in_bulk(self) -> Iterator[None]:
        """Spends memory and WAL, so that a long run of writes copies each page less often.

        It is as durable, but another process that writes meanwhile pays for the long checkpoint.
        """
        self._size(_BULK_SIZES)
        try:
            yield
        finally:
            self._size(_USUAL_SIZES)

    def _size(self, sizes: Mapping[str, object]) -> None:
        with self._mutex, self._explained as db:
            for name, size in sizes.items():
                db.execute(f"PRAGMA {name} = {size}")

    def copy_to(self, path: Path) -> None:
        """Writes one consistent snapshot, while other processes go on writing."""
        create_private(path)
        with self._mutex, self._connection() as db, closing(sqlite3.connect(path)) as copy:
            db.backup(copy)

    def _begin_writing(self, patience: float | None) -> None:
        """Waits for the write lock while holding a turnstile, which is a lock on the folder.

        SQLite's own waiting backs off, so a process that writes batch after batch would starve
        the others. Here it finds the turnstile taken, and goes after the writer that waits.
        """
        turnstile = self._turnstile
        self._db.execute("PRAGMA busy_timeout = 0")
        try:
            if turnstile is not None:
                self._when_free(lambda: system.try_lock(turnstile), patience)
            self._when_free(lambda: self._db.execute("BEGIN IMMEDIATE"), patience)
        finally:
            if turnstile is not None:
                system.unlock(turnstile)
            self._db.execute(_READER_WAIT)

    def _when_free(self, attempt: Callable[[], object], patience: float | None = None) -> None:
        """Repeats `attempt` for as long as it returns False or finds SQLite busy."""
        started, patience = time.monotonic(), patience or LOCK_WAIT_SECONDS
        while (waited := time.monotonic() - started) < patience:
            try:
                if attempt() is not False:
                    return
            except sqlite3.OperationalError as error:
                if primary_code(error) != sqlite3.SQLITE_BUSY:
                    raise
            time.sleep(min(0.0002 + waited / 20, 0.004))
        raise LockedError(
            f"another process has kept {self.path} locked for {patience:g} s; nothing was written;"
            " try again when it has finished, or run `meshnode doctor`, which names it"
        )


class Window(NamedTuple):
    """One page of a sorted list."""

    limit: int
    offset: int = 0
    descending: bool = True

    def sql(self, *columns: str) -> str:
        """Returns the end of a query that sorts by `columns` and keeps this page."""
        order = ", ".join(f"{each} {'DESC' if self.descending else 'ASC'}" for each in columns)
        limit, offset = (min(int(each), sys.maxsize) for each in (self.limit, self.offset))
        return f"ORDER BY {order} LIMIT {limit} OFFSET {offset}"


def rewrite(db: sqlite3.Connection, table: str) -> None:
    """Moves a table's rows to fresh pages, so that nothing is left of the rows deleted from it.

    `secure_delete` overwrites a deleted row, but not the stale copy that SQLite may have left in a
    page's free space when it moved that row earlier.
    """
    db.execute(f'CREATE TEMP TABLE rewritten AS SELECT * FROM "{table}"')
    db.execute(f'DELETE FROM "{table}"')
    db.execute(f'INSERT INTO "{table}" SELECT * FROM rewritten')
    db.execute("DROP TABLE rewritten")


def select_in(db: sqlite3.Connection, query: str, values: Sequence[object]) -> Iterator[Any]:
    """Runs a query that has one `IN (?)` for any number of values."""
    for start in range(0, len(values), _PARAMETERS_PER_QUERY):
        chunk = values[start : start + _PARAMETERS_PER_QUERY]
        yield from db.execute(query.replace("(?)", f"({','.join('?' * len(chunk))})"), chunk)
