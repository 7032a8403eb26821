"""The floor: the least that plain Python must do to keep the same notes, ready to query.

It hashes each note and writes it to SQLite (WAL, `synchronous=FULL`) with three graph rows and a
full-text entry. In bulk, that is one transaction, with no process to start and no network. To share
one note, it signs it, stores it and sends it over plain TCP to a second process, which verifies it,
stores it and reads it back.
"""

import json
import socket
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from hashlib import sha256
from multiprocessing.connection import Connection
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from benchmarks.notes import Note, Share
from benchmarks.processes import answer, worker
from benchmarks.timing import scratch, seconds

_SCHEMA = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON;
    CREATE TABLE notes (id BLOB PRIMARY KEY, body BLOB);
    CREATE TABLE entities (id BLOB PRIMARY KEY, name TEXT, seen INTEGER) WITHOUT ROWID;
    CREATE TABLE edges (source BLOB, target BLOB, note BLOB, PRIMARY KEY (source, target))
        WITHOUT ROWID;
    CREATE VIRTUAL TABLE words USING fts5(text, content = '');
"""
_ENTITY = "INSERT INTO entities VALUES (?, ?, 1) ON CONFLICT DO UPDATE SET seen = seen + 1"


def _create(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path)
    db.executescript(_SCHEMA)
    return db


def _body(note: Note) -> bytes:
    return json.dumps(note).encode()


def _store(db: sqlite3.Connection, notes: Sequence[Note]) -> None:
    bodies, entities, edges = [], [], []
    for note in notes:
        body = _body(note)
        note_id = sha256(body).digest()
        source, target = (sha256(name.encode()).digest()[:16] for name in note)
        bodies.append((note_id, body))
        entities += [(source, note.subject), (target, note.text)]
        edges.append((source, target, note_id))
    with db:
        db.executemany("INSERT INTO notes VALUES (?, ?)", bodies)
        db.executemany(_ENTITY, entities)
        db.executemany("INSERT INTO edges VALUES (?, ?, ?)", edges)
        db.executemany("INSERT INTO words VALUES (?)", [(note.text,) for note in notes])


def store_all(notes: Sequence[Note]) -> float:
    with scratch() as top, closing(_create(top / "floor.db")) as db:
        return seconds(lambda: _store(db, notes))


@contextmanager
def sharing(history: Sequence[Note]) -> Iterator[Share]:
    key = Ed25519PrivateKey.generate()
    public_key = key.public_key().public_bytes_raw()

    def share(note: Note) -> float:
        started = time.monotonic()
        body = _body(note)
        signature = key.sign(body)
        _store(db, [note])
        link.sendall(b"%s %s\n" % (signature.hex().encode(), body))
        return answer(receiver) - started

    with (
        scratch() as top,
        closing(_create(top / "a.db")) as db,
        worker(_receive, top / "b.db", history, public_key) as receiver,
        socket.create_connection(answer(receiver)) as link,
    ):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        _store(db, history)
        yield share


def _receive(parent: Connection, path: Path, history: Sequence[Note], public_key: bytes) -> None:
    key = Ed25519PublicKey.from_public_bytes(public_key)
    with closing(_create(path)) as db, socket.create_server(("127.0.0.1", 0)) as server:
        _store(db, history)
        parent.send(server.getsockname())
        link, _ = server.accept()
        for line in link.makefile("rb"):
            signature, body = line.strip().split(b" ", 1)
            key.verify(bytes.fromhex(signature.decode()), body)
            _store(db, [Note(*json.loads(body))])
            found = db.execute("SELECT body FROM notes WHERE id = ?", (sha256(body).digest(),))
            assert found.fetchall() == [(body,)]
            parent.send(time.monotonic())
