"""The values of secrets. They are encrypted with a key of this node's, and are in no event."""

import os

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from meshnode.team.membership import Team

_NONCE_BYTES = 12


def store(team: Team, id: str, value: str) -> None:
    nonce = os.urandom(_NONCE_BYTES)
    sealed = nonce + _cipher(team).encrypt(nonce, value.encode(), id.encode())
    with team.log.database.writing() as db:
        db.execute("INSERT OR REPLACE INTO secrets VALUES (?, ?)", (id, sealed))


def reveal(team: Team, id: str) -> str | None:
    with team.log.reading() as db:
        row = db.execute("SELECT sealed FROM secrets WHERE id = ?", (id,)).fetchone()
    if row is None:
        return None
    return _cipher(team).decrypt(row[0][:_NONCE_BYTES], row[0][_NONCE_BYTES:], id.encode()).decode()


def erase(team: Team, id: str) -> None:
    with team.log.database.writing() as db:
        db.execute("DELETE FROM secrets WHERE id = ?", (id,))
        team.log.database.after_commit(team.log.database.scrub)


def _cipher(team: Team) -> AESGCM:
    return AESGCM(team.keys.derive("secrets"))
