"""Tells whether a folder holds a sound node, for backups, restores and repairs."""

from contextlib import closing

from meshnode.local.folder import Folder
from meshnode.log import audit
from meshnode.node.core import Core
from meshnode.team import enrolment


def problems(folder: Folder, *, is_copy: bool = True) -> tuple[str, ...]:
    """Returns what is wrong with the node's log and certificates.

    Raises StorageError if the database does not open, or the key is not its own. It writes only
    to a copy, since a write could add to the damage.
    """
    try:
        with closing(Core.open(folder)) as core:
            core.team.keys.sign(b"")
            if not is_copy:
                with core.log.reading() as db:
                    db.execute("PRAGMA query_only = ON")
            if found := audit.verify(core.log).problems:
                return found
            is_certified = enrolment.has_credentials(core.team)
            return () if is_certified else ("this node's certificate is missing or damaged",)
    except audit.UNREADABLE as error:
        return (f"the file cannot be read: {error}",)
