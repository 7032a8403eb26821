"""Connections to PostgreSQL, and the tables there.

Our tables and Procrastinate's are in a schema of their own, apart from all else in the database.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.rows import TupleRow
from psycopg_pool import ConnectionPool

from meshnode.base import times
from meshnode.errors import InputError, StorageError
from meshnode.local import config

Connection = psycopg.Connection[TupleRow]

LOCK = "SELECT pg_advisory_xact_lock(%s)"

SCHEMA_NAME = "meshnode"
SCHEMA_VERSION = 1

_TABLES = """
CREATE TABLE schema_version (version integer NOT NULL);
CREATE TABLE instances (
    locator text COLLATE "C" PRIMARY KEY,
    fields  jsonb NOT NULL
);
CREATE INDEX jobs_by_instance ON procrastinate_jobs ((args ->> 'locator'));
"""
_MAX_CONNECTIONS = 8
_CONNECT_SECONDS = 10
_SESSION = (
    f"-c search_path={SCHEMA_NAME}",
    r"-c default_transaction_isolation=read\ committed",  # to see what the lock's last holder did
    "-c idle_in_transaction_session_timeout=60s",  # frees the locks of a machine that has vanished
)


class Connections:
    """A pool of connections, and for each thread the transaction that it is in."""

    def __init__(self, dsn: str) -> None:
        self.conninfo = _conninfo(dsn)
        self._thread = threading.local()
        # Without the pool, which would try again and again, and then not say why it failed.
        with translated(), psycopg.connect(self.conninfo) as db:
            db.execute(LOCK, [lock_number("/schema")])
            _prepare(db)
        self._pool: ConnectionPool[Connection] = ConnectionPool(
            self.conninfo,
            kwargs={"autocommit": True},
            min_size=1,
            max_size=_MAX_CONNECTIONS,
            check=ConnectionPool.check_connection,
            open=True,
        )

    def close(self) -> None:
        self._pool.close()

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """Lends a connection: that of this thread's transaction, if it is in one."""
        with translated():
            if held := getattr(self._thread, "connection", None):
                yield held
                return
            with self._pool.connection() as self._thread.connection:
                try:
                    yield self._thread.connection
                finally:
                    self._thread.connection = None

    @contextmanager
    def locked(self, name: str) -> Iterator[None]:
        """Opens a transaction that holds the advisory lock with this name."""
        with self.connection() as db, db.transaction():
            db.execute(LOCK, [lock_number(name)])
            yield

    def now(self) -> int:
        """Returns the server's time, by which it also decides when a job is due."""
        with self.connection() as db:
            ((moment,),) = db.execute("SELECT clock_timestamp()")
        return times.from_datetime(moment)


def lock_number(name: str) -> int:
    digest = blake2b(name.encode(), digest_size=8, person=b"meshnode").digest()
    return int.from_bytes(digest, signed=True)


@contextmanager
def translated() -> Iterator[None]:
    """Raises StorageError in place of psycopg's errors."""
    try:
        yield
    except psycopg.Error as error:
        raise StorageError(f"PostgreSQL: {' '.join(str(error).split())}") from None


def _conninfo(dsn: str) -> str:
    try:
        given = conninfo_to_dict(config.parse_postgres(dsn) if "://" in dsn else dsn)
    except (psycopg.Error, UnicodeError):  # whose message quotes the text, with the password
        raise InputError(
            f"the address of the database is malformed; expected {config.POSTGRES_URL}"
        ) from None
    options = " ".join([str(given.get("options", "")), *_SESSION])
    chosen = {"connect_timeout": _CONNECT_SECONDS, **given}
    return make_conninfo("", **chosen | {"options": options, "client_encoding": "UTF8"})


def _prepare(db: Connection) -> None:
    """Creates the schema or checks its version. The caller holds a lock, in a transaction."""
    if (encoding := db.info.parameter_status("server_encoding")) != "UTF8":
        raise StorageError(f"the database is encoded in {encoding}; create one in UTF8")
    tables = "SELECT 1 FROM pg_tables WHERE schemaname = %s AND tablename = 'schema_version'"
    if not db.execute(tables, [SCHEMA_NAME]).fetchone():
        _create(db)
    ((version,),) = db.execute("SELECT max(version) FROM schema_version")
    if version != SCHEMA_VERSION:
        raise StorageError(
            f"the database has version {version} of the workflow tables, and this meshnode knows"
            f" version {SCHEMA_VERSION}; upgrade meshnode"
        )


def _create(db: Connection) -> None:
    from procrastinate.schema import SchemaManager

    # IF NOT EXISTS would ask for the right to create one, even if an administrator already has.
    if not db.execute("SELECT 1 FROM pg_namespace WHERE nspname = %s", [SCHEMA_NAME]).fetchone():
        db.execute(f"CREATE SCHEMA {SCHEMA_NAME}")
    db.execute(SchemaManager.get_schema())
    db.execute(_TABLES)
    db.execute("INSERT INTO schema_version VALUES (%s)", [SCHEMA_VERSION])
