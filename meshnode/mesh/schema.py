"""The tables that `peers` keeps. Opening a node needs these, and nothing else of the mesh."""

SCHEMA = (
    """
    CREATE TABLE peer_addresses (
        address    TEXT PRIMARY KEY,
        node       BLOB NOT NULL,        -- who answered there last; empty until someone has
        discovered INTEGER NOT NULL      -- by mDNS, so the next discovery may replace it
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE peer_sightings (
        node      BLOB PRIMARY KEY,
        connected INTEGER NOT NULL,      -- to the daemon; true only while a daemon runs
        seen_at   INTEGER NOT NULL,
        skew      INTEGER NOT NULL,      -- its clock minus ours
        heads     BLOB NOT NULL,         -- commit ids, joined
        newest    BLOB NOT NULL          -- pairs of a short id and a commit id, joined
    ) WITHOUT ROWID
    """,
)
