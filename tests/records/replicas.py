"""Nodes in memory that are handed single record events, in any order."""

import os
from pathlib import Path

from meshnode import Node
from meshnode.local.folder import Folder
from meshnode.log import audit, entries
from meshnode.log.database import Database
from meshnode.log.events import new_event
from meshnode.node.core import MIGRATIONS, Core
from meshnode.records import event_kinds, operations
from meshnode.records.names import Name
from meshnode.records.tables import PROJECTION
from meshnode.team.keys import Keys

NAME = Name("notes", "one")


def new_replica(number=0, clock=lambda: 0):
    keys = Keys(lambda: bytes([number]) * 32)
    return Node(Core(Folder(Path(os.devnull)), Database(None, MIGRATIONS), keys, clock))


def last_event(node):
    with node._log.reading() as db:
        (entry,) = entries.newest(db, 1)
    return new_event(
        entry.kind, entry.at, entry.payload, subject=entry.subject, parents=entry.parents
    )


def write(*parents, at=0, name=NAME, **fields):
    """An event on `parents`, or on the genesis, that gives each field a plain value."""
    edits = {field: operations.FieldOp("value", value) for field, value in fields.items()}
    payload, ids = operations.encode(b"", edits), [each.id for each in parents] or [name.genesis]
    return new_event(event_kinds.EDIT, at, payload, subject=str(name), parents=ids)


def state_bytes(node):
    with node._log.reading(PROJECTION) as db:
        return ascii(list(PROJECTION.dump(db, False))).encode()


def matches_rebuild(node):
    with node._log.reading(*node._log.projections) as db:
        return not list(audit._projection_problems(db, node._log))
