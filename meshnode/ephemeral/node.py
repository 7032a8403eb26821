"""`EphemeralNode`: the Python API for a process that has a token and no folder.

An ephemeral node's memory: its peer stores what it writes, and answers what it asks.
"""

import os
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cache
from typing import Any, Self

from meshnode.base import times
from meshnode.base.times import Clock
from meshnode.ephemeral import calls
from meshnode.ephemeral.calls import Ask, events_to_json
from meshnode.ephemeral.records import PeerStore
from meshnode.errors import InputError
from meshnode.local.folder import Folder
from meshnode.log.events import Event
from meshnode.memory import Context, Ingested
from meshnode.memory.names import Root, canonical
from meshnode.memory.query.hints import Hint
from meshnode.memory.search.hits import Hit
from meshnode.memory.vocabulary import Kind
from meshnode.memory.writer import Intake
from meshnode.mesh.one_shot import Asker
from meshnode.records import Records
from meshnode.team import enrolment, invitations, tokens
from meshnode.team.keys import NODE_ID_BYTES


class PeerMemory(Intake):
    """The memory of an ephemeral node, which asks its peer for everything."""

    def __init__(self, ask: Ask, clock: Clock, root: Root) -> None:
        super().__init__(clock, root)
        self._ask = ask

    def _append(self, events: Sequence[Event]) -> Ingested:
        for event in events:
            if event.local:
                raise InputError(
                    f"a private {event.kind} stays on its machine, where an ephemeral node keeps"
                    " nothing; leave it out"
                )
        added = self._ask("ingest", events=events_to_json(events))
        return Ingested(added, len(events) - added)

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

    def hint(self, *files: str, at: datetime | str | None = None) -> Hint:
        """Returns what an agent is told about some files, as `Memory.hint` does."""
        return Hint.from_dict(self._ask("hint", files=list(map(self._relative, files)), at=at))

    def search(self, query: str, *, limit: int = 10) -> list[Hit]:
        """Searches the shared memory, as `Memory.search` does."""
        return [Hit(**values) for values in self._ask("search", query=query, limit=limit)]

    def broken_by(self, tasks: Iterable[str]) -> dict[str, list[str]]:
        """Returns the files that have broken each task, as `Memory.broken_by` does."""
        return dict(self._ask("broken_by", tasks=list(tasks)))

    def _relative(self, name: str) -> str:
        """Makes a path relative to the work tree, which only this machine knows."""
        return canonical(Kind.FILE, name, self._root) if name.startswith("/") else name


class EphemeralNode:
    """A node with no folder, such as a CI job. A write returns once a durable peer has stored it.

    `token` comes from `meshnode invite --ephemeral`, and defaults to MESHNODE_INVITE.
    """

    def __init__(
        self, token: str | None = None, *, clock: times.Clock = times.system_clock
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
        self._asker = Asker(invitation, job, greeting=calls.request("greet"))
        self.memory = PeerMemory(self._ask, clock, root=cache(lambda: Folder.find().work_tree()))
        self.records = Records(PeerStore(self._ask), job, clock)

    def _ask(self, call: str, **arguments: object) -> Any:
        return calls.result_of(self._asker.ask(calls.request(call, **arguments)))

    def close(self) -> None:
        """Closes the connection to the peer."""
        self._asker.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
