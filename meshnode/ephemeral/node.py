"""`EphemeralNode`: the Python API for a process that has a token and no folder."""

import os
from functools import cache
from typing import Any, Self

from meshnode.base import times
from meshnode.ephemeral import calls
from meshnode.ephemeral.memory import PeerMemory
from meshnode.ephemeral.records import PeerStore
from meshnode.errors import InputError
from meshnode.local.folder import Folder
from meshnode.mesh.one_shot import Asker
from meshnode.records import Records
from meshnode.team import enrolment, invitations, tokens
from meshnode.team.keys import NODE_ID_BYTES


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
