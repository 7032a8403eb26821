"""The tables of metrics and the HTTP API. They are this node's own, and no projection."""

SCHEMA = (
    """
    CREATE TABLE metric_values (
        metric TEXT NOT NULL,
        entity TEXT NOT NULL,
        user   TEXT NOT NULL,
        at     INTEGER NOT NULL,
        value  REAL NOT NULL
    )
    """,
    "CREATE INDEX metric_values_by_time ON metric_values (at)",
    "CREATE INDEX metric_values_by_name ON metric_values (metric, at)",
    """
    CREATE TABLE idempotency_keys (
        user     TEXT NOT NULL,
        key      TEXT NOT NULL,
        at       INTEGER NOT NULL,
        request  BLOB NOT NULL,          -- a keyed hash of the method, the path and the body
        response TEXT NOT NULL,          -- JSON
        UNIQUE (user, key)
    )
    """,
    "CREATE INDEX idempotency_keys_by_time ON idempotency_keys (at)",
)
