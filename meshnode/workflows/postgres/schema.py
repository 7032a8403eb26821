"""Our tables and Procrastinate's, in a schema of their own, apart from all else in the database."""

from psycopg import Connection
from psycopg.rows import TupleRow

from meshnode.errors import StorageError

NAME = "meshnode"
VERSION = 1

_TABLES = """
CREATE TABLE schema_version (version integer NOT NULL);
CREATE TABLE instances (
    locator text COLLATE "C" PRIMARY KEY,
    fields  jsonb NOT NULL
);
CREATE INDEX jobs_by_instance ON procrastinate_jobs ((args ->> 'locator'));
"""


def prepare(db: Connection[TupleRow]) -> None:
    """Creates the schema or checks its version. The caller holds a lock, in a transaction."""
    if (encoding := db.info.parameter_status("server_encoding")) != "UTF8":
        raise StorageError(f"the database is encoded in {encoding}; create one in UTF8")
    tables = "SELECT 1 FROM pg_tables WHERE schemaname = %s AND tablename = 'schema_version'"
    if not db.execute(tables, [NAME]).fetchone():
        _create(db)
    ((version,),) = db.execute("SELECT max(version) FROM schema_version")
    if version != VERSION:
        raise StorageError(
            f"the database has version {version} of the workflow tables, and this meshnode knows"
            f" version {VERSION}; upgrade meshnode"
        )


def _create(db: Connection[TupleRow]) -> None:
    from procrastinate.schema import SchemaManager

    # IF NOT EXISTS would ask for the right to create one, even if an administrator already has.
    if not db.execute("SELECT 1 FROM pg_namespace WHERE nspname = %s", [NAME]).fetchone():
        db.execute(f"CREATE SCHEMA {NAME}")
    db.execute(SchemaManager.get_schema())
    db.execute(_TABLES)
    db.execute("INSERT INTO schema_version VALUES (%s)", [VERSION])
