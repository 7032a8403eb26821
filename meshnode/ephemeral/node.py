"""`EphemeralNode`: the Python API for a process that has a token and no folder.

Its peer stores what it writes, and answers what it asks. Its records are snapshots from that peer,
with its own events merged in.

Its own events are usually in the snapshot. They are not during a transaction, or when it has moved
to a peer that is behind. Only then does a comparison fetch events, and only down to the meet.
"""

import os
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

from meshnode.base import secrets, times
from meshnode.base.text import one_line
from meshnode.base.times import Clock
from meshnode.code.tree import WorkTree
from meshnode.ephemeral import calls
from meshnode.ephemeral.calls import Ask, events_to_json
from meshnode.ephemeral.routing import Router
from meshnode.errors import InputError, PeerError
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.local.sharing import Sharing
from meshnode.log.events import Event
from meshnode.memory import Context, Ingested
from meshnode.memory.lines_of_work import Work
from meshnode.memory.names import Root, canonical
from meshnode.memory.note_results import Note, note_from_json
from meshnode.memory.outcomes import Unresolved, unresolved_from_json
from meshnode.memory.query.briefings import Briefing
from meshnode.memory.query.hints import Hint, refitted
from meshnode.memory.search.locate import task_of
from meshnode.memory.search.locations import Location, location_from_json
from meshnode.memory.search.matches import Hit, hit_from_dict
from meshnode.memory.search.recall import checked
from meshnode.memory.vocabulary import Kind
from meshnode.memory.writer import Intake
from meshnode.mesh.one_shot import Asker
from meshnode.records import Record, Records, Revision, changes
from meshnode.records.changes import Change
from meshnode.records.merge import merge
from meshnode.records.names import Name
from meshnode.records.queries import Query
from meshnode.records.replica import Replica
from meshnode.search.prompts import ends_of
from meshnode.team import enrolment, invitations, tokens
from meshnode.team.keys import NODE_ID_BYTES

_LOCATED_FILES = 50


class PeerStore:
    """The store behind an ephemeral node's `records`."""

    def __init__(self, ask: Ask) -> None:
        self._ask = ask
        self._lock = threading.RLock()
        self._open: list[Event] | None = None  # the transaction under way
        self._stored: list[list[Event]] = []  # the transactions that a peer has acknowledged
        self._lacked: set[bytes] = set()  # our events that the present peer was seen to lack

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._lock:
            outer, self._open = self._open, list(self._open or ())
            try:
                yield
                if outer is not None:
                    outer = self._open
                elif self._open:
                    self._submit(self._open)
            finally:
                self._open = outer

    def _submit(self, events: list[Event]) -> None:
        earlier = [each for each in self._stored if any(e.id in self._lacked for e in each)]
        past = [events_to_json(transaction) for transaction in earlier]
        self._ask("commit", earlier=past, events=events_to_json(events))
        self._stored.append(events)
        self._lacked.clear()

    def commit(self, event: Event) -> None:
        assert self._open is not None
        self._open.append(event)

    def get(self, name: Name, private: bool | None) -> Record | None:
        replica = self.replica(name, private)
        return replica.view() if replica.exists else None

    def replica(self, name: Name, private: bool | None, heads: Collection[str] = ()) -> Replica:
        _refuse_private(private)
        with self._lock:
            snapshot = self._ask("snapshot", name=str(name), heads=list(heads))
            replica = Replica.restore(name, False, snapshot)
            own = [e for each in (*self._stored, self._open or ()) for e in each]
            if not heads:
                self._merge_own(replica, {e.id: e for e in own if e.subject == str(name)})
            return replica

    def _merge_own(self, replica: Replica, own: dict[bytes, Event]) -> None:
        known: dict[bytes, Change | None] = dict(replica.heads)
        ends = dict(enumerate(replica.lane_ends))

        def events(event_id: bytes) -> Change | None:
            if event_id not in known:
                for lineage in self._ask("fetch", name=str(replica.name), event=event_id):
                    change = changes.from_json(lineage)
                    if change.depth <= ends.get(change.lane, -1):  # not newer than the snapshot
                        known.setdefault(change.id, change)
            return known.setdefault(event_id, None)

        # Our events form a chain, so the peer has all that come before one that it has.
        lacked = list(takewhile(lambda event: not events(event.id), reversed(own.values())))
        for event in reversed(lacked):
            parents = [parent for parent in map(events, event.parents) if parent]
            if len(parents) < len(event.parents):
                raise PeerError(
                    f"the peer lacks part of {replica.name}; try again once it has synced"
                )
            known[event.id] = replica.place(event, parents)
            self._lacked.add(event.id)
            merge(replica, [event.id], events)

    def select(self, query: Query) -> list[Record]:
        _refuse_private(query.private)
        found = self._ask("select", query=query)
        return [Record(**each | {"heads": tuple(each["heads"])}) for each in found]

    def collections(self, private: bool | None) -> dict[str, int]:
        return dict(self._ask("collections"))

    def history(self, name: Name, private: bool | None, limit: int | None) -> list[Revision]:
        _refuse_private(private)
        return [
            Revision(
                **each
                | {"parents": tuple(each["parents"]), "at": datetime.fromisoformat(each["at"])}
            )
            for each in self._ask("history", name=str(name), limit=limit)
        ]

    def watch(self, collection: str, key: str | None, timeout: float | None) -> Iterator[Record]:
        raise InputError("an ephemeral node cannot watch records; use a node that has joined")


def _refuse_private(private: bool | None) -> None:
    if private:
        raise InputError("an ephemeral node keeps nothing, so it has no private records")


def _shared(events: Sequence[Event]) -> list[object]:
    """The events as JSON. Raises InputError if one is private."""
    for event in events:
        if event.local:
            raise InputError(
                f"a private {event.kind} stays on its machine, where an ephemeral node keeps"
                " nothing; leave it out"
            )
    return events_to_json(events)


def _question(text: str) -> str:
    """A prompt or an error as it goes to the peer: its two ends, with secrets masked."""
    return ends_of(secrets.mask(checked(text))[0])


class PeerMemory(Intake):
    """The memory of an ephemeral node, which asks its peer for everything."""

    def __init__(self, ask: Ask, clock: Clock, root: Root) -> None:
        super().__init__(clock, root)
        self._ask = ask

    def _append(self, events: Sequence[Event]) -> Ingested:
        added = self._ask("ingest", events=_shared(events))
        return Ingested(added, len(events) - added)

    def _append_note(self, event: Event, replaces: Sequence[str]) -> list[str]:
        if replaces:
            return list(self._ask("replace", events=_shared([event]), replaces=replaces))
        self._append([event])
        return [event.id.hex()]

    def _similar(self, note_id: str) -> list[Note]:
        with suppress(InputError, PeerError):  # the note is stored, and an older peer cannot say
            return [note_from_json(each) for each in self._ask("similar", note=note_id)]
        return []

    def context(
        self,
        name: str,
        *,
        kind: str | None = None,
        depth: int = 1,
        budget: int | None = None,
        at: datetime | str | None = None,
        all: bool = False,
    ) -> Context:
        """Returns what is known about a name, as `Memory.context` does."""
        options = {"kind": kind, "depth": depth, "budget": budget, "at": at, "all": all}
        return Context.from_dict(self._ask("context", name=self._relative(name), **options))

    def related(self, name: str, limit: int = 10, at: datetime | str | None = None) -> list[str]:
        """Returns the files that go with a name, as `Memory.related` does."""
        return list(self._ask("related", name=self._relative(name), limit=limit, at=at))

    def locate(
        self,
        text: str,
        files: Iterable[str] = (),
        limit: int = 10,
        at: datetime | str | None = None,
    ) -> list[str]:
        """Returns the files that a task will most likely touch, as `Memory.locate` does."""
        return [each.file for each in self.locations(text, files, limit, at)]

    def locations(
        self,
        text: str,
        files: Iterable[str] = (),
        limit: int = 10,
        at: datetime | str | None = None,
    ) -> list[Location]:
        """Returns those files with their reasons, as `Memory.locations` does."""
        task, top = task_of(text, files, self._root, at is not None), self.work_tree
        # The peer does not know this tree, so it is asked for more than may be needed.
        wanted = max(limit, _LOCATED_FILES) if top and type(limit) is int and limit > 0 else limit
        touched = [each.name for each in task.touched]
        found = self._ask("locate", text=task.text, files=touched, limit=wanted, at=at)
        located = map(location_from_json, found)
        return [each for each in located if not top or WorkTree(top).has(each.file)][:limit]

    def hint(self, *files: str, at: datetime | str | None = None) -> Hint:
        """Returns what an agent is told about some files, as `Memory.hint` does."""
        answer = self._ask("hint", files=list(map(self._relative, files)), at=at)
        return refitted(Hint.from_dict(answer))

    def briefing(self, at: datetime | str | None = None, *, budget: int | None = None) -> Hint:
        """Returns what an agent should know when it starts, as `Memory.briefing` does."""
        values = self._ask("briefing", at=at, budget=budget)
        answer = Briefing(*Hint.from_dict(values))
        answer.footer = one_line(values["footer"])
        return answer

    def recall(self, text: str, *, at: datetime | str | None = None) -> Hint:
        """Returns the notes that bear on a prompt, as `Memory.recall` does."""
        return Hint.from_dict(self._ask("recall", text=_question(text), at=at))

    def recall_error(self, error: str, *, at: datetime | str | None = None) -> Hint:
        """Returns what the team knows about an error, as `Memory.recall_error` does."""
        return Hint.from_dict(self._ask("recall_error", error=_question(error), at=at))

    def likely_files(self, text: str, *, at: datetime | str | None = None) -> list[str]:
        """Returns the files that a prompt is told of, as `Memory.likely_files` does."""
        found, top = self._ask("likely_files", text=_question(text), at=at), self.work_tree
        return [each for each in found if not top or WorkTree(top).has(each)]

    def search(self, query: str, *, limit: int = 10) -> list[Hit]:
        """Searches the shared memory, as `Memory.search` does."""
        try:
            found = self._ask("hits", query=query, limit=limit)
        except InputError:  # a peer of the first release lacks this call
            found = self._ask("search", query=query, limit=limit)
        return list(map(hit_from_dict, found))

    def broken_by(self, tasks: Iterable[str]) -> dict[str, list[str]]:
        """Returns the files that have broken each task, as `Memory.broken_by` does."""
        return dict(self._ask("broken_by", tasks=list(tasks)))

    def failures_to_resolve(self, work: Work | None) -> list[Unresolved]:
        """Returns what a run may resolve, as `Memory.failures_to_resolve` does."""
        try:
            found = self._ask("unresolved", work=work and work._asdict())
        except InputError:  # a peer of the first release lacks this call
            return []
        return list(map(unresolved_from_json, found))

    def _relative(self, name: str) -> str:
        """Makes a path relative to the work tree, which only this machine knows."""
        return canonical(Kind.FILE, name, self._root) if name.startswith("/") else name


class EphemeralNode:
    """A node with no folder, such as a CI job. A write returns once a durable peer has stored it.

    If no peer answers and the token names a remote, it reads that, and a write returns once the
    remote has it for a member to commit.

    `token` comes from `meshnode invite --ephemeral`, and defaults to MESHNODE_INVITE. File names
    are relative to `work_tree`, by default the top of the current repository.
    """

    def __init__(
        self,
        token: str | None = None,
        *,
        clock: times.Clock = times.system_clock,
        work_tree: str | os.PathLike[str] | None = None,
    ) -> None:
        invitation = tokens.decode(
            os.environ.get("MESHNODE_INVITE", "") if token is None else token
        )
        if not invitation.is_ephemeral:
            raise InputError(
                "this token is for `meshnode join`; `meshnode invite --ephemeral` is for jobs"
            )
        if clock() > invitation.expires_at + enrolment.GUEST_GRACE:
            raise invitations.expired(invitation.expires_at)
        job = os.urandom(NODE_ID_BYTES)
        asker = Asker(invitation, job, calls.request("greet"), config.proxy_from_environment())
        top = None if work_tree is None else Path(work_tree).resolve()
        root = cache(lambda: top or Folder.find().work_tree())
        self._router = Router(invitation, asker, clock, root)
        self.memory = PeerMemory(self._ask, clock, root)
        self.records = Records(PeerStore(self._ask), job, clock)

    def _ask(self, call: str, **arguments: object) -> Any:
        return calls.result_of(self._router.ask(calls.request(call, **arguments)))

    def sharing(self) -> Sharing:
        """Returns where its writes go: to the team, since one that nothing has stored fails."""
        return Sharing(reaches_team=True, reason="", last_sync=None)

    def close(self) -> None:
        """Closes the connection to the peer, or the copy of the remote."""
        self._router.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
