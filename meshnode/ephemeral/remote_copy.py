"""A job's way to the mesh when no member answers: a copy of the log, filled from the remote.

The copy is a node that is never admitted, and answers the job as a member would. A write goes to
the remote as a letter, for a member to commit, and stays pending in the copy, where the job sees
it. The copy outlasts the process, so the job's next command fetches only what is new. It keeps
each letter until it reads the commit, and sends it again if the remote has lost it.
"""

import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from meshnode.base import system, times
from meshnode.base.files import write_atomically
from meshnode.ephemeral import calls
from meshnode.ephemeral.host import Host
from meshnode.errors import InputError, MembershipError, StorageError
from meshnode.local.folder import Folder
from meshnode.log.schema import set_fact
from meshnode.node import remote, remote_joining
from meshnode.node.api import Node
from meshnode.node.core import Core
from meshnode.node.guest_writes import WRITES, is_committed
from meshnode.remote import letters, setting, state, urls
from meshnode.remote.chain import RefusedError, RemoteError
from meshnode.remote.exchange import exchange
from meshnode.remote.git_chain import GitChain
from meshnode.remote.git_errors import WRITES_STAY
from meshnode.remote.guests import MAX_LETTER_BYTES, Guests
from meshnode.remote.state import NOT_FOR_US
from meshnode.team import Member, certificates, enrolment, invitations
from meshnode.team.keys import SECRET_BYTES
from meshnode.team.shared_invitations import token_keys
from meshnode.team.tokens import Invitation

FRESH_SECONDS = 10.0  # for which a process answers from the copy without fetching


_NEEDS_ACCESS = "the job keeps nothing, so give it write access and run it again"


class RemoteLeftError(MembershipError):
    """The mesh no longer uses the remote that the token names."""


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
        url, ref = self._remote = setting.Setting(*invitation.remote)
        self._sent = (
            self._core.folder.path / "sent"
        )  # A file for each write that awaits its commit.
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
                self._refresh()
            member = self._member()
            if json.loads(request)["call"] in WRITES:
                self._write(member, request)
            return self._host(member, request)

    def close(self) -> None:
        """Closes the copy, which stays on disk."""
        self._core.close()

    def _member(self) -> Member:
        return enrolment.recognise_ephemeral(self._core.team, self._fingerprint, b"")

    def _refresh(self) -> None:
        """Reads what is new, and sends again what the remote has lost, if the job may push."""
        try:
            self._exchange(self._uncommitted)
        except RefusedError:
            self._exchange(list)

    def _write(self, member: Member, request: bytes) -> None:
        """Sees to it that the remote has a write, be it new or a repeat of one that it has lost."""
        if self._would_write(member, request):
            self._send(self._letters_of(request))
            self._sent.mkdir(exist_ok=True)
            name = f"{time.time_ns():020}-{sha256(request).hexdigest()[:16]}.json"
            with write_atomically(self._sent / name) as file:
                file.write(request)
        elif self._uncommitted():
            self._send(())

    def _uncommitted(self) -> list[bytes]:
        """Returns the letters of earlier writes, oldest first, and forgets the committed ones."""
        found = []
        for path in sorted(self._sent.glob("[0-9]*.json")):
            with suppress(FileNotFoundError):  # Another of the job's processes has forgotten it.
                if is_committed(self._core.log, request := path.read_bytes()):
                    path.unlink()
                else:
                    found += self._letters_of(request)
        return found

    def _would_write(self, member: Member, request: bytes) -> bool:
        """Tries a write and undoes it. Raises as a member would, and returns False for a repeat."""
        with suppress(_RehearsalError), self._core.log.database.writing():
            result = calls.result_of(self._host(member, request))
            raise _RehearsalError
        return bool(result != 0)  # Only `ingest` gives a number, of the events that were new.

    def _letters_of(self, request: bytes) -> list[bytes]:
        parsed = json.loads(request)
        return list(self._letters(parsed["call"], parsed["with"]))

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
            self._exchange(lambda: [*self._uncommitted(), *outbox])
        except RemoteError as error:
            cause = str(error).replace(WRITES_STAY, _NEEDS_ACCESS)
            raise type(error)(f"this job's writes were not shared: {cause}") from None

    def _exchange(self, outbox: Callable[[], Sequence[bytes]]) -> None:
        """Reads what is new, and leaves these letters. Raises if the token no longer reads."""
        log = self._core.log

        def while_in_use() -> Sequence[bytes]:
            return () if setting.has_left(log, self._remote) else outbox()

        guests = Guests(keys=(self._keys.encryption,), outbox=while_in_use)
        exchange(
            self._core.team,
            self._chain,
            random=os.urandom,
            guests=guests,
            patience_seconds=remote.CALL_SECONDS,
        )
        with log.reading() as db:
            last = state.read(db)
        if setting.has_left(log, self._remote):
            raise RemoteLeftError(
                f"the mesh no longer uses this token's remote, {urls.shown(self._remote.url)}, so"
                " this job can neither read nor write; ask an admin for a new token from"
                " `meshnode invite --ephemeral`"
            )
        if last.error == NOT_FOR_US:
            raise MembershipError(
                "this token, or the admin who made it, has been revoked: the remote is no longer"
                f" sealed to it; {invitations.ASK_AGAIN}"
            )
        if last.error or not last.covered:
            raise RemoteError(last.error or letters.NOTHING_THERE)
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
