"""The tools' event kinds and table of secrets. Every node loads this, so it imports nothing."""

CALL, RESULT, WITHDRAWAL = KINDS = ("tool.call", "tool.result", "tool.withdrawal")
RUNS = "meshnode.runs"  # the reserved collection of private records that holds this node's runs

SCHEMA = (
    """
    CREATE TABLE secrets (               -- outside the log, so that a deleted one is gone
        id     TEXT PRIMARY KEY,
        sealed BLOB NOT NULL
    ) WITHOUT ROWID
    """,
)
