"""Checks that the node is in touch with its team, going by what it remembers."""

from collections.abc import Iterator

from meshnode.base import times
from meshnode.doctor.findings import Finding, ok, warning
from meshnode.local import cutoff
from meshnode.local.folder import Folder
from meshnode.team.membership import Team


def last_sync(folder: Folder, team: Team) -> Iterator[Finding]:
    contact = cutoff.read(folder, team)
    if contact.cause:
        yield warning("sync", contact.cause, contact.cure)
    elif contact.is_connected:
        yield ok("sync", "a member is connected")
    elif contact.synced_at:
        yield ok("sync", f"last in sync {times.format_age(team.log.clock() - contact.synced_at)}")
