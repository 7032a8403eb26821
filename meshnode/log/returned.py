"""Remembers where this node's own events came back from peers, as they do after a restore."""

import json
import sqlite3

from meshnode.log.schema import get_fact, last_event, set_fact

MAX_STRETCHES = 256


def stretches(db: sqlite3.Connection) -> list[range]:
    """Returns stretches of positions in which each event by this node came from a peer."""
    return [range(*each) for each in json.loads(get_fact(db, fact_name(db)) or "[]")]


def note(db: sqlite3.Connection, first: int) -> None:
    """Says that the events from position `first` on came from a peer, with some of our own."""
    known, end = stretches(db), last_event(db) + 1
    if known and known[-1].stop == first:
        first = known.pop().start
    kept = [(each.start, each.stop) for each in (*known, range(first, end))][-MAX_STRETCHES:]
    set_fact(db, fact_name(db), json.dumps(kept).encode())


def fact_name(db: sqlite3.Connection) -> str:
    """Names the fact after the mesh, since joining another gives the events new positions."""
    return f"returned in {get_fact(db, 'mesh').hex()}"
