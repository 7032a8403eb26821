"""The table of secrets. Every node loads this as it opens, so it imports nothing."""

SCHEMA = (
    """
    CREATE TABLE secrets (               -- outside the log, so that a deleted one is gone
        id     TEXT PRIMARY KEY,
        sealed BLOB NOT NULL
    ) WITHOUT ROWID
    """,
)
