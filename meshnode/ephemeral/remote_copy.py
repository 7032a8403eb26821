"""A job's way to the mesh when no member answers: a copy of the log, filled from the remote.

The copy is a node that is never admitted, and answers the job as a member would. A write goes to
the remote as a letter, for a member to commit, and stays pending in the copy, where the job sees
it. The copy outlasts the process, so the job's next command fetches only what is new.
"""

import json
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from meshnode.base import system, times
from meshnode.ephemeral import calls
from meshnode.ephemeral.host import Host
from meshnode.errors import InputError, MembershipError, StorageError
from meshnode.local.folder import Folder
from meshnode.log.schema import set_fact
from meshnode.node import remote, remote_joining
from meshnode.node.api import Node
from meshnode.node.core import Core
from meshnode.node.guest_writes import WRITES
from meshnode.remote import letters, setting, state
from meshnode.remote.chain import RemoteError
from meshnode.remote.exchange import exchange
from meshnode.remote.git_chain import GitChain
from meshnode.remote.guests import MAX_LETTER_BYTES, Guests
from meshnode.remote.state import NOT_FOR_US
from meshnode.team import Member, certificates, enrolment, invitations
from meshnode.team.keys import SECRET_BYTES
from meshnode.team.shared_invitations import token_keys
from meshnode.team.tokens import Invitation

FRESH_SECONDS = 10.0  # for which a process answers from the copy without fetching


class _RehearsalError(Exception):
    """Undoes a write that was only tried."""


class RemoteCopy:
    """Answers an ephemeral node's requests from the remote that its token names."""

    def __init__(
        self, invitation: Invitation, folder: Folder, clock: times.Clock, clone: Path | None
    ) -> None:
        remote_joining.check(invitation)
        self._invitation, self._clock = invitation, clock
        self._keys = token_keys(invitation.guest_secret)
        self._fingerprint = certificates.fingerprint(invitation.guest)
        self._lock = threading.Lock()
        self._fresh_until = float("-inf")
        self._core = _open(folder, invitation.mesh, clock)
        self._host = Host(self._core.team, Node(self._core).memory)
        assert invitation.remote
        url, ref = invitation.remote
        with suppress(InputError):  # The clone's own URL for the repository may have credentials.
            url = setting.own_url(self._core.log, url, clone)
        store = self._core.folder.path / "remote.git"
        self._chain = GitChain(url, ref, store, clone, remote.CALL_SECONDS)

    def ask(self, request: bytes) -> bytes:
        """Returns the answer to a request. A write returns once the remote has it."""
        with self._lock:
            if self._clock() >= self._invitation.expires_at:
                raise invitations.expired(self._invitation.expires_at)
            if time.monotonic() >= self._fresh_until:
                self._exchange()
            member, parsed = self._member(), json.loads(request)
            if parsed["call"] in WRITES and self._would_write(member, request):
                self._send(list(self._letters(parsed["call"], parsed["with"])))
            return self._host(member, request)

    def close(self) -> None:
        """Closes the copy, which stays on disk."""
        self._core.close()

    def _member(self) -> Member:
        return enrolment.recognise_ephemeral(self._core.team, self._fingerprint, b"")

    def _would_write(self, member: Member, request: bytes) -> bool:
        """Tries a write and undoes it. Raises as a member would, and returns False for a repeat."""
        with suppress(_RehearsalError), self._core.log.database.writing():
            result = calls.result_of(self._host(member, request))
            raise _RehearsalError
        return bool(result != 0)  # Only `ingest` gives a number, of the events that were new.

    def _letters(self, call: str, arguments: dict[str, Any]) -> Iterator[bytes]:
        """Yields a write as one letter, or as several if it is large and may be split."""
        body = calls.request(call, **arguments)
        letter = letters.write(self._invitation.mesh, self._fingerprint, self._keys, body)
        events = arguments["events"]
        if len(letter) <= MAX_LETTER_BYTES and len(body) <= letters.MAX_BODY_BYTES:
            yield letter
        elif call == "ingest" and (half := len(events) // 2):
            yield from self._letters(call, {"events": events[:half]})
            yield from self._letters(call, {"events": events[half:]})
        else:
            raise InputError("this write is too large for the remote; split it")

    def _send(self, outbox: Sequence[bytes]) -> None:
        try:
            self._exchange(outbox)
        except RemoteError as error:
            raise type(error)(f"this job's writes were not shared: {error}") from None

    def _exchange(self, outbox: Sequence[bytes] = ()) -> None:
        """Reads what is new, and leaves these letters. Raises if the token no longer reads."""
        log = self._core.log
        guests = Guests(keys=(self._keys.encryption,), outbox=lambda: outbox)
        exchange(
            self._core.team,
            self._chain,
            random=os.urandom,
            guests=guests,
            patience_seconds=remote.CALL_SECONDS,
        )
        with log.reading() as db:
            error = state.read(db).error
        if error == NOT_FOR_US:
            raise MembershipError(
                "this token, or the admin who made it, has been revoked: the remote is no longer"
                f" sealed to it; {invitations.ASK_AGAIN}"
            )
        if error or not log.heads():
            raise RemoteError(error or letters.NOTHING_THERE)
        if (name := self._member().name) != self._core.team.name:
            with log.database.writing() as db:
                set_fact(db, "name", name.encode())  # which its pending events go by
        self._fresh_until = time.monotonic() + FRESH_SECONDS


def _open(folder: Folder, mesh: bytes, clock: times.Clock) -> Core:
    """Opens the copy, and first makes an empty one if there is none."""
    folder.prepare()
    if not system.is_own(folder.path) or folder.path.lstat().st_mode & 0o077:
        raise StorageError(f"{folder.path} is open to other users; remove it, or set TMPDIR")
    folder.create(os.urandom(SECRET_BYTES))
    with folder.founding():
        core = Core.load(folder, clock, lambda: None, "job")
        enrolment.move_in(core.team, mesh, "job")
    return core
