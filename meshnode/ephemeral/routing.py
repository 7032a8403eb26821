"""Which way an ephemeral node's requests go: to a member that answers, or else to the remote."""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

from meshnode.base import times
from meshnode.local.folder import Folder
from meshnode.mesh.one_shot import Asker
from meshnode.mesh.rpc.client import UnreachableError
from meshnode.team.tokens import Invitation

if TYPE_CHECKING:
    from meshnode.ephemeral.remote_copy import RemoteCopy

# A job that has used the remote keeps to it until it has been idle for this long. It is spared the
# wait for addresses, and sees its own writes, which a member may not have read yet.
LOYALTY_SECONDS = 3600


class Router:
    """Sends each request to a member, until none answers and the token's remote takes over."""

    def __init__(
        self,
        invitation: Invitation,
        asker: Asker,
        clock: times.Clock,
        clone: Callable[[], Path | None],
    ) -> None:
        self._invitation, self._asker, self._clock, self._clone = invitation, asker, clock, clone
        self._lock = threading.Lock()
        self._copy: RemoteCopy | None = None
        # GitHub Actions empties RUNNER_TEMP after each job, also on a runner that stays.
        parent = os.environ.get("RUNNER_TEMP") or tempfile.gettempdir()
        user = os.fsencode(os.path.expanduser("~"))
        name = sha256(b"meshnode job\0" + invitation.guest_secret + user).hexdigest()[:24]
        self._folder = Folder(Path(parent, f"meshnode-job-{name}"))
        self._last_use = self._folder.path / "last-use"

    def ask(self, request: bytes) -> bytes:
        """Sends a request, which must be repeatable, and returns the answer."""
        if not self._invitation.remote:
            return self._asker.ask(request)
        if self._invitation.addresses and not self._keeps_to_remote():
            with suppress(UnreachableError):
                return self._asker.ask(request)
        return self._ask_remote(request)

    def close(self) -> None:
        """Closes the connection and the copy."""
        self._asker.close()
        if self._copy:
            self._copy.close()

    def _ask_remote(self, request: bytes) -> bytes:
        """Asks the copy. If the mesh has left the remote, a member that was skipped may answer."""
        from meshnode.ephemeral.remote_copy import RemoteLeftError

        try:
            answer = self._opened_copy().ask(request)
        except RemoteLeftError:
            if self._invitation.addresses and self._keeps_to_remote():
                self._last_use.unlink(missing_ok=True)
                with suppress(UnreachableError):
                    return self._asker.ask(request)
            raise
        self._last_use.touch()
        return answer

    def _keeps_to_remote(self) -> bool:
        with suppress(OSError):
            return time.time() - self._last_use.stat().st_mtime < LOYALTY_SECONDS
        return False

    def _opened_copy(self) -> "RemoteCopy":
        from meshnode.ephemeral.remote_copy import RemoteCopy

        with self._lock:
            if not self._copy:
                self._copy = RemoteCopy(self._invitation, self._folder, self._clock, self._clone())
            return self._copy
