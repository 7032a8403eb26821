"""Which remote the mesh uses, and by which URL this node reaches it. It is cheap to import.

An admin's event names the URL and the ref for all members, and the newest such event counts. It is
bound to its signer, so no one else can forge or purge it, and it stays behind when a node changes
its mesh. What this node's user has accepted, or uses instead, is a fact of this node alone.
"""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from meshnode.base import git
from meshnode.errors import InputError
from meshnode.log.entries import Entry
from meshnode.log.events import bound_to, decode_payload, encode_payload, is_bound, new_event
from meshnode.log.projections import Projection, Skipped, apply_each
from meshnode.log.schema import get_fact, set_fact
from meshnode.log.store import Log
from meshnode.remote.absence import PROJECTION_KEY
from meshnode.team import projection as roster
from meshnode.team.membership import Team
from meshnode.team.roster import Role

CHOSEN = "remote.chosen"

_FACT = "remote accepted"
_SCHEMA = (
    """
    CREATE TABLE remotes_chosen (        -- by anyone; who is an admin is decided on reading
        at     INTEGER NOT NULL,
        id     BLOB NOT NULL,
        signer TEXT NOT NULL,            -- the event's subject
        url    TEXT NOT NULL,            -- empty if the remote was removed
        ref    TEXT NOT NULL
    )
    """,
)


class Setting(NamedTuple):
    """A remote as an admin or an invitation names it. Both fields are unchecked data."""

    url: str
    ref: str


def shared(log: Log) -> Setting | None:
    """Returns the mesh's remote, or None if it has none."""
    chosen = _by_admins(log)
    return chosen[-1][1] if chosen and chosen[-1][1].url else None


def has_left(log: Log, named: Setting) -> bool:
    """Returns whether the log says that the mesh has moved or removed the remote `named`."""
    from meshnode.remote import urls

    if not (chosen := _by_admins(log)):
        return False
    url, ref = chosen[-1][1]
    return not (url and ref == named.ref and urls.is_same_place(url, named.url))


def ever_shared(log: Log) -> list[str]:
    """Returns the URL of each remote that the mesh has had, oldest first."""
    return list(dict.fromkeys(setting.url for _, setting in _by_admins(log) if setting.url))


def share(team: Team, setting: Setting | None) -> None:
    """Makes `setting` the mesh's remote, or with None removes it. Only an admin may."""
    log = team.log
    with log.database.writing():
        team.require_admin("change the mesh's remote")
        if setting != shared(log):
            # It must follow the one that it replaces, whatever the two clocks say.
            at = max([log.clock(), *(earlier + 1 for earlier, _ in _by_admins(log))])
            payload = encode_payload((setting or Setting("", ""))._asdict())
            log.append([new_event(CHOSEN, at, payload, subject=bound_to(team.keys.public_key))])


def accept(log: Log, url: str, own: str = "") -> None:
    """Notes that this node's user accepts the shared `url`, and reaches it by `own` if given.

    It holds for that URL only, and replaces what was accepted before.
    """
    with log.database.writing() as db:
        set_fact(db, _FACT, json.dumps({url: own}).encode())


def withdraw(log: Log) -> None:
    """Undoes `accept`."""
    with log.database.writing() as db:
        set_fact(db, _FACT, b"")


def own_url(log: Log, url: str, clone: Path | None) -> str:
    """Returns the URL by which this node reaches the shared `url`. It may hold credentials.

    That is the one that its user chose, or else the clone's own for the same repository, or else
    `url`. Raises InputError if that is malformed, or needs an acceptance that it lacks.
    """
    from meshnode.remote import urls

    with log.database.reading() as db:
        accepted: dict[str, str] = json.loads(get_fact(db, _FACT) or "{}")
    if own := accepted.get(url):
        return own
    same = [each for each in _urls_of(clone) if urls.is_same_repository(each, url)]
    if same:
        return next((each for each in same if urls.without_credentials(each) == url), same[0])
    urls.check(url, accepted=url in accepted)
    return url


def _urls_of(clone: Path | None) -> list[str]:
    """The URLs of a clone's remotes."""
    with suppress(git.GitError):  # which is also how git says that there is none
        if clone:
            found = git.run(clone, "config", "--null", "--get-regexp", r"^remote\..*\.url$")
            return [each.partition("\n")[2] for each in found.split("\0") if each]
    return []


def _by_admins(log: Log) -> list[tuple[int, Setting]]:
    """What admins have chosen and when, oldest first. As in the roster, a revoked one counts."""
    with log.reading(PROJECTION, roster.PROJECTION) as db:
        rows = db.execute("SELECT at, signer, url, ref FROM remotes_chosen ORDER BY at, id")
        if not (chosen := rows.fetchall()):
            return []
        members = roster.members(db)
    admins = {bound_to(each.signing_key) for each in members if each.role is Role.ADMIN}
    return [(at, Setting(url, ref)) for at, signer, url, ref in chosen if signer in admins]


def _apply(db: sqlite3.Connection, entries: Sequence[Entry]) -> list[Skipped]:
    def add(entry: Entry) -> None:
        data = decode_payload(entry.payload or b"")
        url, ref = data.get("url"), data.get("ref")
        if not (is_bound(entry.subject) and isinstance(url, str) and isinstance(ref, str)):
            raise InputError("a remote has a URL and a ref, and is bound to its signer")
        db.execute(
            "INSERT INTO remotes_chosen (at, id, signer, url, ref) VALUES (?, ?, ?, ?, ?)",
            (entry.at, entry.id, entry.subject, url, ref),
        )

    return apply_each(entries, add)


def _dump(db: sqlite3.Connection, local: bool) -> Iterable[object]:
    query = "SELECT at, id, signer, url, ref FROM remotes_chosen ORDER BY at, id"
    return () if local else db.execute(query)


PROJECTION = Projection(*PROJECTION_KEY, (CHOSEN,), _SCHEMA, _apply, _dump)
