"""Checks of what lies in the node's folder."""

import shlex
import shutil
from collections.abc import Iterator

from meshnode.base import times
from meshnode.base.text import count
from meshnode.doctor.findings import Finding, from_error, ok, problem, warning
from meshnode.doctor.replacement import kept_files
from meshnode.errors import MeshnodeError
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.log import entries, history, projections
from meshnode.node.api import Node
from meshnode.records.tables import count_staged
from meshnode.remote import waiting
from meshnode.team import enrolment, renewal
from meshnode.team.keys import Keys
from meshnode.team.membership import Team
from meshnode.team.shared_invitations import overuse_warning

LOW_DISK_BYTES = 64 << 20
LOW_CERTIFICATE = 365 * times.DAY

REPAIR = "run `meshnode doctor --repair`"

_SKIPPED_SHOWN = 5


def database(node: Node) -> Iterator[Finding]:
    result = node.verify()
    if result.ok:
        checked = f"{count(result.commits, 'commit')} and {count(result.events, 'event')}"
        yield ok("database", f"{checked} are intact")
    else:
        yield problem("database", result.problems[0], REPAIR)


def leftovers(folder: Folder) -> Iterator[Finding]:
    for file in kept_files(folder):
        summary = f"a repair kept {file.name}, which purges do not reach"
        cure = f"once nothing is missed: {shlex.join(['rm', str(file)])}"
        yield warning("leftovers", summary, cure)


def admins(team: Team) -> Iterator[Finding]:
    for concern in filter(None, [team.admin_warning(), overuse_warning(team)]):
        summary, _, cure = concern.rpartition("; ")
        yield warning("admins", summary, cure)


def disk(folder: Folder) -> Iterator[Finding]:
    free = shutil.disk_usage(folder.path).free
    summary = f"{free >> 20:,} MiB free"
    if free < LOW_DISK_BYTES:
        yield warning("disk", summary, "free some space; on a full disk, writes fail")
    else:
        yield ok("disk", summary)


def key(folder: Folder, keys: Keys | None = None) -> Iterator[Finding]:
    try:
        (keys or Keys(folder.read_secret)).sign(b"")
    except MeshnodeError as error:
        yield from_error("key", error)
        return
    exposed = [each for each in (folder.key, folder.database) if each.stat().st_mode & 0o077]
    if exposed:
        names = " and ".join(each.name for each in exposed)
        cure = shlex.join(["chmod", "600", *map(str, exposed)])
        yield problem("key", f"other users have access to {names}", cure)
    else:
        yield ok("key", "only its owner can read it")


def certificate(team: Team) -> Iterator[Finding]:
    if waiting.request(team.log):
        yield ok("certificate", "it comes with the admission that this node has asked for")
        return
    if enrolment.certificate(team) and not enrolment.has_credentials(team):
        yield problem("certificate", "it is damaged", REPAIR)
        return
    renewal.require_valid(team)
    moment = renewal.expires_at(team)
    summary = f"valid until {times.to_datetime(moment):%Y-%m-%d}"
    if moment - team.log.clock() < LOW_CERTIFICATE:
        cure = "run `meshnode up` or `meshnode sync` on an admin's node, and then here"
        yield warning("certificate", f"{summary}, and not yet renewed", cure)
    else:
        yield ok("certificate", summary)


def plugins(folder: Folder, node: Node) -> Iterator[Finding]:
    """Reports the plugins that the daemon could not load or, with no daemon, tries them here."""
    status, names = node.status(), config.load(folder.config).plugins
    if status.pid is not None or not names:
        problems = list(status.plugin_problems)
    else:
        from meshnode.node.plugins import define

        problems = define(node, names)
    for each in problems:
        yield problem("plugins", each, "correct it or the `plugins` setting, and restart the node")
    if not problems:
        yield ok("plugins", "none has failed to load")


def events(team: Team) -> Iterator[Finding]:
    with team.log.reading(*team.log.projections) as db:
        skipped = projections.skipped_events(db)
        unfinished = {
            "waiting for an earlier edit of the record": count_staged(db),
            "erased, though no purge has arrived": len(history.unexplained_erasures(db)),
            "not shared, since this node's admission has not arrived": entries.count_pending(db),
        }
    for event_id, kind, reason in skipped[-_SKIPPED_SHOWN:]:
        yield warning(
            "events",
            f"skipped {kind} {event_id.hex()[:12]}, of {len(skipped):,} in all: {reason}",
            "every node skips it alike; upgrade meshnode here and on its author's machine, and"
            " write it again",
        )
    cure = "see the check `sync`, below" if waiting.request(team.log) else "run `meshnode sync`"
    for state, number in unfinished.items():
        if number:
            yield warning("events", f"{count(number, 'event')} {state}", cure)
    if not skipped and not any(unfinished.values()):
        yield ok("events", "none is skipped or waiting")
