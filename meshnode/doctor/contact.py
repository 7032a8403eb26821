"""Checks that the node is in touch with its team, and that the mesh's remote answers."""

from collections.abc import Iterator
from contextlib import suppress

from meshnode.base import times
from meshnode.doctor.findings import Finding, ok, warning
from meshnode.errors import InputError
from meshnode.local import cutoff
from meshnode.node import remote
from meshnode.node.core import Core
from meshnode.remote import state
from meshnode.remote.chain import RemoteError
from meshnode.remote.exchange import BusyError, alone

HOST_SECONDS = 10.0


def last_sync(core: Core) -> Iterator[Finding]:
    contact = cutoff.read(core.folder, core.team)
    trouble = _remote_trouble(core)
    if contact.cause:
        yield warning("sync", contact.cause, contact.cure)
    elif contact.is_connected:
        yield ok("sync", "a member is connected")
    elif contact.synced_at and not trouble:
        yield ok("sync", f"last in sync {times.format_age(core.log.clock() - contact.synced_at)}")
    if trouble and trouble != core.folder.addressed(f"{contact.cause}; {contact.cure}"):
        cause, _, cure = trouble.rpartition("; ") if "; " in trouble else (trouble, "", "")
        yield warning("remote", cause, cure or "correct that, and run `meshnode sync`")


def _remote_trouble(core: Core) -> str:
    """Returns why the host does not answer now, or else why the last exchange failed, or ""."""
    if not (status := remote.Remote(core).status()):
        return ""
    try:
        with suppress(BusyError), alone(core.log.database.path, 0):
            remote.open_chain(core, HOST_SECONDS).fetch()
    except (InputError, RemoteError) as error:
        return str(error)
    with core.log.reading() as db:
        last = state.read(db)
    if last.error == state.NOT_YET_FOR_US:
        return ""
    if last.error and not (last.is_refused or last.is_shut_out):
        cause = last.error.partition("; ")[0]
        return f"it answers, but the last exchange failed: {cause}; run `meshnode sync`"
    return status.error or ""
