"""`Core`: one open connection to a node's folder, and the parts that stand directly on it.

`Node` is the public face of a core. The daemon, the HTTP API and the doctor are handed the core
itself, since they also work beneath that API.
"""

import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Self

from meshnode.base import system, times
from meshnode.base.text import one_line
from meshnode.errors import NotFoundError
from meshnode.heartbeat import schema as beats
from meshnode.local import schema as local
from meshnode.local.folder import LOGGED, Folder
from meshnode.log import schema
from meshnode.log.database import Database, Migration
from meshnode.log.entries import Entry
from meshnode.log.projections import Projection
from meshnode.log.store import Hurry, Log
from meshnode.mail import tables as mail
from meshnode.mesh import schema as peers
from meshnode.node.event_kinds import KINDS, PROJECTIONS
from meshnode.team import invitations
from meshnode.team.keys import Keys
from meshnode.team.membership import Team
from meshnode.team.projection import GATE
from meshnode.team.roster import MAX_NAME_LENGTH
from meshnode.tools import tables as tools

# The database's format is the length of this list. A released step never changes.
MIGRATIONS: tuple[Migration, ...] = (
    schema.SCHEMA
    + invitations.SCHEMA
    + peers.SCHEMA
    + beats.SCHEMA
    + mail.LOCAL_SCHEMA
    + local.SCHEMA
    + tools.SCHEMA,
)

_HURRIED_SECONDS = 0.5  # that a hook gives to a rebuild

WorkTree = Callable[[], Path | None]  # a function, since finding it may mean running git


class Core:
    """The folder, log, team and work tree of an open node."""

    def __init__(
        self,
        folder: Folder,
        database: Database,
        keys: Keys,
        clock: times.Clock,
        work_tree: WorkTree | None = None,
    ) -> None:
        self.folder = folder
        self.work_tree = (None if folder.is_personal else work_tree) or cache(folder.work_tree)
        ring = partial(folder.ring, LOGGED)
        self.log = Log(
            database, keys, GATE, PROJECTIONS, clock, ring, self._erase, KINDS, self.sweep
        )
        self.team = Team(self.log, keys)

    @classmethod
    def open(
        cls,
        folder: Folder,
        clock: times.Clock = times.system_clock,
        work_tree: WorkTree | None = None,
    ) -> Self:
        """Opens the node in a folder, or raises NotFoundError."""
        if not folder.has_node:
            raise NotFoundError(
                f"there is no node in {folder.path}; run `meshnode join TOKEN` to join a team, or"
                " `meshnode init` to start a new one"
            )
        with folder.founding():
            folder.require_content()
        return cls.load(folder, clock, work_tree)

    @classmethod
    def load(
        cls, folder: Folder, clock: times.Clock, work_tree: WorkTree | None, name: str | None = None
    ) -> Self:
        """Opens or creates the database, and founds a mesh under `name` if it has none yet."""
        database = Database(folder.database, MIGRATIONS)
        try:
            with database.reading() as db:
                public_key = schema.get_fact(db, "signing key")
            core = cls(folder, database, Keys(folder.read_secret, public_key), clock, work_tree)
            if not public_key:
                from meshnode.team import enrolment

                enrolment.found(core.team, name or _default_name(), os.urandom)
        except BaseException:
            database.close()
            raise
        return core

    def hurry(self, file: str = "") -> None:
        """Lets reads answer from a sketch while a projection is built anew. See `sketch.py`."""

        def choose(db: sqlite3.Connection, projection: Projection) -> Sequence[Entry]:
            from meshnode.node import sketch

            return sketch.choose(db, projection, file)

        until = self.log.hurry.until if self.log.hurry else time.monotonic() + _HURRIED_SECONDS
        self.log.hurry = Hurry(until, choose)

    def sweep(self) -> bool:
        """Deletes a few expired events, if that is due. Returns whether more are left."""
        from meshnode.node import lifetimes

        return lifetimes.sweep(self.log)

    def reopen(self) -> Self:
        """Returns another connection to the same node, with the same clock and work tree."""
        return self.open(self.folder, self.log.clock, self.work_tree)

    @contextmanager
    def copy(self) -> "Iterator[Core]":
        """Opens a throwaway copy of the database."""
        from tempfile import TemporaryDirectory

        with TemporaryDirectory(prefix="copy-", dir=self.folder.path) as path:
            self.log.database.copy_to(file := Folder(Path(path)).database)
            database = Database(file, MIGRATIONS)
            try:
                yield Core(self.folder, database, self.team.keys, self.log.clock, self.work_tree)
            finally:
                database.close()

    def close(self) -> None:
        self.log.database.close()

    def _erase(self, db: sqlite3.Connection, erased: Sequence[Entry]) -> None:
        """Erases the copies of purged payloads."""
        from meshnode.node import copies

        places = [self.log.kind(each.kind).copies for each in erased]
        if any("context file" in each for each in places):  # the daemon writes it anew
            self.log.database.after_commit(self.folder.remove_context)
        traced = [entry for entry, its in zip(erased, places, strict=True) if "traces" in its]
        copies.erase(self.log, self.folder, db, traced)


def _default_name() -> str:
    import getpass

    host = system.host_name()
    try:
        name = f"{getpass.getuser()}@{host}"
    except (KeyError, OSError):  # a container may run under a user id that has no name
        name = host
    return one_line(name)[:MAX_NAME_LENGTH].strip() or "node"
