"""`Node`: the Python API. Every other way in is a thin layer over it.

Hooks open a node on every read and edit, so all but the memory loads in the method that needs it.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from meshnode.base import git, times
from meshnode.errors import NotFoundError
from meshnode.heartbeat.schema import last_beat
from meshnode.local import places
from meshnode.local.folder import Folder
from meshnode.memory import Memory
from meshnode.node.core import Core, WorkTree
from meshnode.node.settings import MeshSettings, memory_settings
from meshnode.team import Member
from meshnode.team.keys import SECRET_BYTES
from meshnode.team.roster import check_name

if TYPE_CHECKING:
    from meshnode.conversations import Conversations
    from meshnode.feed.activity import Activity
    from meshnode.feed.events import Events
    from meshnode.heartbeat import Heartbeat, Mail, Operations
    from meshnode.heartbeat.beat import Parts
    from meshnode.local.api_tokens import Tokens
    from meshnode.local.sharing import Sharing
    from meshnode.local.status import Status
    from meshnode.log.audit import Verification
    from meshnode.memory import Hint, Hit
    from meshnode.node.absences import Absences
    from meshnode.node.network import Network
    from meshnode.node.remote import Remote
    from meshnode.presence import Presence
    from meshnode.records import Records
    from meshnode.tools import Tools
    from meshnode.tools.runner import Runner
    from meshnode.webhooks import Webhooks
    from meshnode.workflows.on_node import NodeWorkflows


RECENT_EVENTS = 1024

StrPath = str | os.PathLike[str]


class Node:
    """One member of a mesh, over one SQLite file. Any number of processes may open it at once.

    Get one from `Node.init` or `Node.open`, and close it, or use it in a `with` block.
    """

    def __init__(self, core: Core) -> None:
        self._core = core
        self._folder, self._log, self._team = core.folder, core.log, core.team
        self.settings = MeshSettings(lambda: self._reserved, core.log)
        self.memory = Memory(
            core.log,
            member_names=core.team.names,
            settings=partial(memory_settings, core.log),
            root=core.work_tree,
        )

    @classmethod
    def init(
        cls,
        path: StrPath | None = None,
        *,
        name: str | None = None,
        clock: times.Clock = times.system_clock,
        work_tree: StrPath | None = None,
    ) -> Self:
        """Creates a node and a mesh of one in the folder `path`, or opens the node that is there.

        `clock` and `work_tree` are as for `open`.
        """
        name = None if name is None else check_name(name)
        folder, tree = _locate(path, work_tree)
        folder.create(os.urandom(SECRET_BYTES))
        with folder.founding():
            return cls(Core.load(folder, clock, tree, name))

    @classmethod
    def open(
        cls,
        path: StrPath | None = None,
        *,
        clock: times.Clock = times.system_clock,
        work_tree: StrPath | None = None,
    ) -> Self:
        """Opens the node in the folder `path`, or the one that the command line would use here.

        `clock` returns microseconds since 1970. `work_tree` stands in for the current folder: file
        names are relative to its repository, and with no `path` that repository's node is opened.
        """
        if path is None and work_tree is None:
            found, work_tree = places.here(None)
            path = found.path
        folder, tree = _locate(path, work_tree)
        return cls(Core.open(folder, clock, tree))

    @classmethod
    def personal(cls, *, name: str | None = None, clock: times.Clock = times.system_clock) -> Self:
        """Opens the user's personal node, and first creates it if there is none.

        It has no work tree. Its notes join the `briefing` and `search` of the user's other nodes.
        """
        return cls.init(Folder.personal().path, name=name, clock=clock)

    @classmethod
    def restore(cls, file: StrPath, path: StrPath | None = None) -> Self:
        """Verifies a backup, and makes it the node of a folder that has none."""
        from meshnode.local import backups
        from meshnode.node.absences import mark_restored

        def check(draft: Folder) -> tuple[str, ...]:
            if not (problems := _problems_in(draft)):
                with closing(Core.open(draft)) as core:
                    mark_restored(core)
            return problems

        folder = Folder.find(path)
        backups.restore(Path(file), folder, check)
        return cls.open(folder.path)

    def close(self) -> None:
        """Closes the connection to the node's file. The daemon, if one runs, goes on."""
        self._core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @cached_property
    def network(self) -> "Network":
        """Inviting, joining and syncing once."""
        from meshnode.node.network import Network

        return Network(self._core, self._import_kept_back)

    @cached_property
    def remote(self) -> "Remote":
        """The git remote through which the mesh syncs."""
        from meshnode.node.remote import Remote

        return Remote(self._core)

    def _import_kept_back(self) -> None:
        """Imports the git commits that were waiting for a push, which no hook may have reported."""
        from meshnode.base.git import GitError
        from meshnode.log.schema import get_fact
        from meshnode.memory.importers.git_history import KEPT_BACK_FACT

        with self._log.database.reading() as db:
            has_kept_back = get_fact(db, KEPT_BACK_FACT)
        if has_kept_back and (repository := self._folder.repository()):
            with suppress(GitError):
                self.memory.import_git(repository, pushed_only=True)

    @cached_property
    def records(self) -> "Records":
        """Replicated documents, by collection and key."""
        return self._open_records(reserved=False)

    @cached_property
    def mail(self) -> "Mail":
        """The boards, and this node's inbox."""
        from meshnode.heartbeat import Mail

        return Mail(self._team, lambda: self._reserved, last_beat)

    @cached_property
    def presence(self) -> "Presence":
        """Who is working where: claims, and agents' recent edits."""
        from meshnode.presence import Presence

        work_tree = self._core.work_tree
        return Presence(self._team, lambda: self._reserved, work_tree, self._folder.presence)

    @cached_property
    def operations(self) -> "Operations":
        """The logbooks of slow work on this node."""
        from meshnode.heartbeat import Operations

        return Operations(self._log)

    @cached_property
    def heartbeat(self) -> "Heartbeat":
        """The signals, and the enzymes and workers that react to them."""
        from meshnode.heartbeat import Heartbeat

        def is_taken() -> bool:
            return self._folder.daemon_pid() not in (None, os.getpid())

        return Heartbeat(self._parts(), self, self._copy, is_taken, self._catch_up)

    def _catch_up(self, at: int) -> None:
        """Syncs once if the node has been away, has work that could be stale, and has no daemon."""
        if self._folder.daemon_pid() is None:
            self._absences.catch_up_once(self._sync_if_any_route, at)

    def _sync_if_any_route(self) -> None:
        if self.network.peers() or self.remote.status():
            self.network.sync()

    @cached_property
    def _absences(self) -> "Absences":
        from meshnode.node.absences import Absences

        return Absences(self._core)

    @cached_property
    def workflows(self) -> "NodeWorkflows":
        """The definitions and instances of workflows."""
        from meshnode.workflows.on_node import NodeWorkflows

        return NodeWorkflows(self._team, self)

    @cached_property
    def tools(self) -> "Tools":
        """The default user's secrets, services, tools and processes."""
        from meshnode.tools import Tools

        return Tools(self._runner)

    @cached_property
    def _runner(self) -> "Runner":
        from meshnode.tools.runner import Runner
        from meshnode.tools.site import ToolSite

        def on_end(user: str, origin: Mapping[str, str], run: Mapping[str, Any]) -> None:
            from meshnode.conversations import background

            background.run_ended(self._runner, user, origin, run)

        site = ToolSite(self._folder, self._team, self._reserved, self.memory, on_end)
        return Runner(site, self._catch_up)

    @cached_property
    def conversations(self) -> "Conversations":
        """The default user's conversations."""
        from meshnode.conversations import Conversations

        return Conversations(self._runner)

    @cached_property
    def events(self) -> "Events":
        """The feed of events, to read or to follow."""
        from meshnode.feed.events import Events

        return Events(self._team)

    @cached_property
    def webhooks(self) -> "Webhooks":
        """The URLs to which the daemon posts events."""
        from meshnode.webhooks import Webhooks

        return Webhooks(self._team)

    @cached_property
    def tokens(self) -> "Tokens":
        """Bearer tokens for this node's HTTP API."""
        from meshnode.local.api_tokens import Tokens

        return Tokens(self._team)

    def register_built_ins(self, pools: Mapping[str, int] = {}) -> None:
        """Registers meshnode's own enzymes and workers with `heartbeat`, as the daemon does.

        They keep CONTEXT.md, expire mail, send webhooks, and run tools and conversations. `pools`
        gives the number of threads for each type of service.
        """
        from meshnode.conversations import background
        from meshnode.heartbeat import builtin_enzymes
        from meshnode.local import config
        from meshnode.webhooks.sender import Sender

        heartbeat, folder = self.heartbeat, self._folder
        heartbeat.register(*builtin_enzymes.enzymes(folder.write_context))
        Sender(self._team, lambda: config.load(folder.config).destinations).run_on(heartbeat)
        self.tools.run_on(heartbeat, pools)
        heartbeat.register(*background.workers(self._runner).values())

    def _parts(self) -> "Parts":
        from meshnode.heartbeat.beat import Parts

        return Parts(self._team, self.memory, self.records, self.mail)

    @contextmanager
    def _copy(self) -> "Iterator[Parts]":
        with self._core.copy() as core:
            copy: Node = Node(core)
            yield copy._parts()

    @cached_property
    def _reserved(self) -> "Records":
        """The records, with leave to write the collections that meshnode keeps for itself."""
        return self._open_records(reserved=True)

    def _open_records(self, reserved: bool) -> "Records":
        from meshnode.records import Records
        from meshnode.records.store import LogStore

        store = LogStore(self._log, self._team.names)
        return Records(store, self._team.node, self._log.clock, reserved=reserved)

    @property
    def path(self) -> Path:
        """The node's folder."""
        return self._folder.path

    @property
    def id(self) -> str:
        """The node's id, which is the hash of its signing key."""
        return self._team.node.hex()

    @property
    def name(self) -> str:
        """The name under which the other members know this node."""
        return self._team.name

    @property
    def mesh(self) -> str:
        """The id of the node's mesh, which is that of its first commit."""
        return self._log.mesh.hex()

    def now(self) -> datetime:
        """Returns the time by the node's clock."""
        return times.to_datetime(self._log.clock())

    def heads(self) -> frozenset[str]:
        """Returns the ids of the newest commits. Two nodes with equal heads hold equal logs."""
        return frozenset(head.hex() for head in self._log.heads())

    def members(self) -> list[Member]:
        """Lists the members of the mesh.

        An ephemeral token counts as one, for as long as it holds.
        """
        return self._team.listed()

    def revoke(self, name: str) -> Member:
        """Cuts a member or an ephemeral token off, for good. What it has delivered stays."""
        return self._team.revoke(name)

    def refound(self) -> None:
        """Founds a new mesh that keeps all data, for a team that has lost every admin.

        This node becomes its admin. The others keep their names, and join by a new invitation.
        """
        from meshnode.node import refounding

        refounding.refound_without_admins(self._team, self.settings)

    def briefing(self, *, short: bool = False, with_personal: bool = True) -> str:
        """Returns what an agent should know when it starts: unread mail, and the memory's news.

        A `short` one is for a subagent, and has no mail. Turn `with_personal` off for a text that
        others will read: it adds the user's personal notes.
        """
        return self.briefed(short, with_personal=with_personal)[0]

    def briefed(self, short: bool = False, *, with_personal: bool = True) -> "tuple[str, Hint]":
        """Returns the briefing, and its lines, whose `ids` a later `Memory.hint` can leave out."""
        from meshnode.node import briefing

        return briefing.compose(self._core, self.memory, self.mail, short, with_personal)

    def search(self, query: str, *, limit: int = 10) -> "list[Hit]":
        """As `memory.search`, with the user's personal notes among the hits."""
        hits = self.memory.search(query, limit=limit)
        if folder := self._folder.personal_beside():
            from meshnode.node.personal import PersonalNotes

            return PersonalNotes(folder, self._log.clock).mixed_in(hits, query, limit)
        return hits

    def status(self) -> "Status":
        """Returns how the node, its daemon and its peers stand."""
        from meshnode.local import status

        return status.read(self._folder, self._team, self.memory.count(), self.remote.status())

    def sharing(self) -> "Sharing":
        """Returns whether what this node writes gets to its team now, and if not, why."""
        from meshnode.local import sharing

        return sharing.read(self._folder, self._team)

    def blind_spots(self) -> str:
        """Returns a sentence on the teammates whose edits `presence` may not show, if any."""
        from meshnode.local import blind_spots

        return blind_spots.describe(self._folder, self._team)

    def recent(self, limit: int = RECENT_EVENTS) -> "list[Activity]":
        """Returns the events that last reached this node, newest first."""
        from meshnode.feed import activity

        return activity.recent(self._team, limit)

    def event(self, event_id: str) -> "Activity":
        """Returns the event with this id, of which the first 6 digits may be enough."""
        from meshnode.feed import activity

        return activity.find(self._team, event_id)

    def purge(self, event_id: str) -> "Activity":
        """Erases an event's payload from the files of this node, and of each that it syncs with."""
        return self.purge_all([event_id])[0]

    def purge_all(self, ids: Iterable[str], *, dry_run: bool = False) -> "list[Activity]":
        """Purges several events, all or none, and returns them. A `dry_run` only checks the ids.

        A note's confirmations go with it, since they repeat its text.
        """
        from meshnode.feed import activity
        from meshnode.log import entries
        from meshnode.memory import note_tables

        ids = list(ids)
        with self._log.reading(note_tables.PROJECTION) as db:
            for event in [entries.find(db, each) for each in ids]:
                ids += [each.id.hex() for each in note_tables.confirmations(db, event.id)]
        found = self._log.purge_all(ids, dry_run=dry_run)
        return activity.at(self._team, list(dict.fromkeys(each.position for each in found)))

    def quoting(self, ids: Iterable[str]) -> "list[Activity]":
        """Returns the other events that hold some of the text of these. Ask before a purge."""
        from meshnode.feed import activity
        from meshnode.log import entries
        from meshnode.node import copies

        with self._log.reading(self._log.gate.projection) as db:
            given = [entries.find(db, each) for each in ids]
            return activity.at(self._team, copies.quoting(db, given))

    def select(
        self, action: str, author: str, *, since: datetime | str | None = None
    ) -> "list[Activity]":
        """Returns a member's events that the action `forget`, `unforget` or `purge` would take.

        `since` is a time, or a duration such as `2h`. Hand the ids to `memory.forget_all`,
        `memory.unforget_all` or `purge_all`.
        """
        from meshnode.node import selection

        return selection.by_author(self._team, self.memory, action, author, since)

    def export(self, *, private: bool = False) -> Iterator[dict[str, object]]:
        """Yields every occurrence, in the form that `memory.ingest` takes.

        One that was followed by pins, forgets or other marks has those under the key `marks`.
        """
        from meshnode.node import export

        yield from export.occurrences(self._team, private)

    def backup(self, file: StrPath) -> Path | None:
        """Writes the whole node, with its key and private data, to a tar file. It may be up.

        The copy is verified first. If the node is damaged, it raises StorageError and leaves
        `file` as it was. If the backup in `file` has events that the node lacks, that one is kept
        under another name, which is returned.
        """
        from meshnode.local import backups

        return backups.write(self._folder, self._log.database, Path(file).absolute(), _problems_in)

    def verify(self) -> "Verification":
        """Checks every hash and signature chain, and each projection against a rebuild."""
        from meshnode.log import audit

        return audit.verify(self._log)


def _problems_in(copy: Folder) -> tuple[str, ...]:
    from meshnode.node import soundness

    return soundness.problems(copy)


def _locate(path: StrPath | None, work_tree: StrPath | None) -> tuple[Folder, WorkTree | None]:
    if work_tree is None:
        return Folder.find(path), None
    if not (here := Path(os.path.expanduser(work_tree)).resolve()).is_dir():
        raise NotFoundError(f"the work tree {here} is no folder")
    return Folder.find(path, here), cache(lambda: git.toplevel(here) or here)
