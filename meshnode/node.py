"""`Node`: the Python API. Every other way in is a thin layer over it.

Hooks open a node on every read and edit, so all but the memory loads in the method that needs it.
"""

import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from meshnode import local_schema, system, times
from meshnode.conversations.episodes import PROJECTION as EPISODES
from meshnode.errors import InputError, NotFoundError, StorageError
from meshnode.folder import Folder
from meshnode.heartbeat import schema as beats
from meshnode.heartbeat.mail.tables import PROJECTION as MAIL
from meshnode.log import schema
from meshnode.log.database import Database, Migration
from meshnode.log.store import Log
from meshnode.memory import Memory
from meshnode.memory.projection import PROJECTION as MEMORY
from meshnode.memory.search.index import PROJECTION as SEARCH
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.mesh import schema as peers
from meshnode.records.tables import PROJECTION as RECORDS
from meshnode.settings import MeshSettings
from meshnode.team import Member, invitations
from meshnode.team.keys import SECRET_BYTES, Keys
from meshnode.team.membership import Team
from meshnode.team.projection import GATE
from meshnode.team.roster import MAX_NAME_LENGTH, check_name
from meshnode.text import one_line
from meshnode.tools import tables as secrets

if TYPE_CHECKING:
    from meshnode.activity import Activity
    from meshnode.conversations import Conversations
    from meshnode.heartbeat import Heartbeat, Mail, Operations
    from meshnode.heartbeat.stage import Parts
    from meshnode.log.audit import Verification
    from meshnode.network import Network
    from meshnode.records import Records
    from meshnode.status import Status
    from meshnode.tools import Tools
    from meshnode.tools.runner import Runner
    from meshnode.workflows.on_node import NodeWorkflows

# The database's format is the length of this list. A released step never changes.
MIGRATIONS: tuple[Migration, ...] = (
    schema.SCHEMA
    + invitations.SCHEMA
    + peers.SCHEMA
    + beats.SCHEMA
    + local_schema.SCHEMA
    + secrets.SCHEMA,
)

RECENT_EVENTS = 1024

_BRIEFED_MESSAGES = 4
_BRIEFED_LENGTH = 400

StrPath = str | os.PathLike[str]


class Node:
    """One member of a mesh, over one SQLite file. Any number of processes may open it at once.

    Get one from `Node.init` or `Node.open`, and close it, or use it in a `with` block.
    """

    def __init__(self, folder: Folder, database: Database, keys: Keys, clock: times.Clock) -> None:
        self._folder = folder
        projected = (MEMORY, SEARCH, RECORDS, MAIL, EPISODES)
        self._log = Log(database, keys, GATE, projected, clock, folder.ring, self._erase_copies)
        self._team = Team(self._log, keys)
        self.settings = MeshSettings(lambda: self._reserved, self._log)
        self.memory = Memory(
            self._log,
            member_names=self._team.names,
            settings=self.settings._for_memory,
            root=cache(folder.work_tree),
        )

    @classmethod
    def init(
        cls,
        path: StrPath | None = None,
        *,
        name: str | None = None,
        clock: times.Clock = times.system_clock,
    ) -> Self:
        """Creates a node and a mesh of one in the folder `path`, or opens the node that is there.

        `clock` returns microseconds since 1970.
        """
        name = _default_name() if name is None else check_name(name)
        folder = Folder.find(path)
        folder.create(os.urandom(SECRET_BYTES))
        return cls._load(folder, clock, name)

    @classmethod
    def open(cls, path: StrPath | None = None, *, clock: times.Clock = times.system_clock) -> Self:
        """Opens the node in the folder `path`, or the one that the command line would use here."""
        folder = Folder.find(path)
        if not folder.has_node:
            raise NotFoundError(
                f"there is no node in {folder.path}; run `meshnode init`, or `meshnode join TOKEN`"
            )
        return cls._load(folder, clock, None)

    @classmethod
    def restore(cls, file: StrPath, path: StrPath | None = None) -> Self:
        """Verifies a backup, and makes it the node of a folder that has none."""
        from meshnode import backups

        def check(draft: Path) -> None:
            try:
                with cls.open(draft) as node:
                    node._team.keys.sign(b"")
                    problems = node.verify().problems
            except StorageError as error:
                problems = (str(error).replace(f"{draft}{os.sep}", "").partition(";")[0],)
            if problems:
                raise InputError(f"{file} cannot be restored: {problems[0]}; use another backup")

        folder = Folder.find(path)
        backups.restore(Path(file), folder, check)
        return cls.open(folder.path)

    @classmethod
    def _load(cls, folder: Folder, clock: times.Clock, name: str | None) -> Self:
        """Also founds the mesh, if whoever created the database has not got that far."""
        database = Database(folder.database, MIGRATIONS)
        try:
            with database.reading() as db:
                public_key = schema.get_fact(db, "signing key")
            node = cls(folder, database, Keys(folder.read_secret, public_key), clock)
            if not public_key:
                from meshnode.team import enrolment

                enrolment.found(node._team, name or _default_name(), os.urandom)
        except BaseException:
            database.close()
            raise
        return node

    def close(self) -> None:
        self._log.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @cached_property
    def network(self) -> "Network":
        from meshnode.network import Network

        return Network(self._folder, self._team)

    @cached_property
    def records(self) -> "Records":
        return self._open_records(reserved=False)

    @cached_property
    def mail(self) -> "Mail":
        from meshnode.heartbeat import Mail

        return Mail(self._team, lambda: self._reserved)

    @cached_property
    def operations(self) -> "Operations":
        from meshnode.heartbeat import Operations

        return Operations(self._log)

    @cached_property
    def heartbeat(self) -> "Heartbeat":
        from meshnode.heartbeat import Heartbeat

        def is_taken() -> bool:
            return self._folder.daemon_pid() not in (None, os.getpid())

        return Heartbeat(self._parts(), self, self._copy, is_taken)

    @cached_property
    def workflows(self) -> "NodeWorkflows":
        from meshnode.workflows.on_node import NodeWorkflows

        return NodeWorkflows(self._team, self)

    @cached_property
    def tools(self) -> "Tools":
        from meshnode.tools import Tools

        return Tools(self._runner)

    @cached_property
    def _runner(self) -> "Runner":
        from meshnode.tools.runner import Runner
        from meshnode.tools.site import ToolSite

        def on_end(user: str, origin: Mapping[str, str], run: Mapping[str, Any]) -> None:
            from meshnode.conversations import background

            background.run_ended(self._runner, user, origin, run)

        return Runner(ToolSite(self._folder, self._team, self._reserved, self.memory, on_end))

    @cached_property
    def conversations(self) -> "Conversations":
        from meshnode.conversations import Conversations

        return Conversations(self._runner)

    def _parts(self) -> "Parts":
        from meshnode.heartbeat.stage import Parts

        return Parts(self._team, self.memory, self.records, self.mail)

    @contextmanager
    def _copy(self) -> "Iterator[Parts]":
        from tempfile import TemporaryDirectory

        with TemporaryDirectory(prefix="copy-", dir=self.path) as path:
            self._log.database.copy_to(file := Folder(Path(path)).database)
            database = Database(file, MIGRATIONS)
            with Node(self._folder, database, self._team.keys, self._log.clock) as copy:
                yield copy._parts()

    def _erase_copies(self, db: sqlite3.Connection, kind: str, payload: bytes) -> None:
        if kind in MEMORY.kinds:  # the daemon writes the file anew
            self._log.database.after_commit(self._folder.remove_context)
        elif kind in RECORDS.kinds:
            from meshnode import copies

            copies.erase(db, payload)

    @cached_property
    def _reserved(self) -> "Records":
        """May also write the collections that meshnode keeps for itself."""
        return self._open_records(reserved=True)

    def _open_records(self, reserved: bool) -> "Records":
        from meshnode.records import Records
        from meshnode.records.store import LogStore

        store = LogStore(self._log, self._team.names)
        return Records(store, self._team.node, self._log.clock, reserved=reserved)

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def id(self) -> str:
        """The hash of the node's signing key."""
        return self._team.node.hex()

    @property
    def name(self) -> str:
        return self._team.name

    @property
    def mesh(self) -> str:
        """The id of the mesh's first commit."""
        return self._log.mesh.hex()

    def heads(self) -> frozenset[str]:
        """The ids of the newest commits. Two nodes with equal heads hold equal logs."""
        return frozenset(head.hex() for head in self._log.heads())

    def members(self) -> list[Member]:
        """An ephemeral token counts as one member, for as long as it holds."""
        return self._team.listed()

    def revoke(self, name: str) -> Member:
        """Cuts a member or an ephemeral token off, for good. What it has delivered stays."""
        return self._team.revoke(name)

    def briefing(self) -> str:
        """What an agent should know when it starts: the memory's briefing, and unread mail."""
        now, unread = self._log.clock(), self.mail.unread(_BRIEFED_MESSAGES)
        lines = [each._line(now, _BRIEFED_LENGTH) for each in unread]
        mail = "\n".join(["Unread mail", *lines]) if lines else ""
        return "\n\n".join(filter(None, [mail, str(self.memory.briefing())]))

    def status(self) -> "Status":
        from meshnode import status

        return status.read(self._folder, self._team, self.memory.count())

    def recent(self, limit: int = RECENT_EVENTS) -> "list[Activity]":
        """The events that last reached this node, newest first."""
        from meshnode import activity

        return activity.recent(self._team, limit)

    def event(self, event_id: str) -> "Activity":
        """The event with this id, of which the first 6 digits may be enough."""
        from meshnode import activity

        return activity.find(self._team, event_id)

    def purge(self, event_id: str) -> "Activity":
        """Erases an event's payload from the files of this node, and of each that it syncs with."""
        return self.event(self._log.purge(event_id).id.hex())

    def export(self, *, private: bool = False) -> Iterator[dict[str, object]]:
        """Every occurrence, in the form that `memory.ingest` takes."""
        from meshnode import activity

        types = frozenset(OccurrenceType)
        for event in activity.everything(self._team):
            if event.kind in types and event.data and (private or not event.private):
                at = times.format_time(times.from_datetime(event.at))
                occurrence: dict[str, object] = {"type": event.kind, "at": at, "data": event.data}
                yield occurrence | {"private": True} if event.private else occurrence

    def backup(self, file: StrPath) -> None:
        """Writes the whole node, with its key and private data, to a tar file. It may be up."""
        from meshnode import backups

        backups.write(self._folder, self._log.database, Path(file).absolute())

    def verify(self) -> "Verification":
        """Checks every hash and signature chain, and each projection against a rebuild."""
        from meshnode.log import audit

        return audit.verify(self._log)


def _default_name() -> str:
    import getpass

    host = system.host_name()
    try:
        name = f"{getpass.getuser()}@{host}"
    except (KeyError, OSError):  # a container may run under a user id that has no name
        name = host
    return one_line(name)[:MAX_NAME_LENGTH].strip() or "node"
