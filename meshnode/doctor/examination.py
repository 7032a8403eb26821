"""Runs every check. One that cannot run is a finding too, and the others still run."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from meshnode.base import times
from meshnode.doctor import contact, dates, reach, storage, writers
from meshnode.doctor.findings import Finding, from_error, ok, problem, warning
from meshnode.doctor.mending import Repair
from meshnode.errors import MeshnodeError, StorageError
from meshnode.local.folder import Folder
from meshnode.log.audit import UNREADABLE
from meshnode.node.api import Node, StrPath
from meshnode.node.core import Core


def examine(
    path: StrPath | None = None, *, clock: times.Clock = times.system_clock
) -> list[Finding]:
    """Checks the node that `Node.open` would open, even if it is too damaged to open."""
    folder = Folder.find(path)
    return [replace(each, cure=folder.addressed(each.cure)) for each in _examine(folder, clock)]


def _examine(folder: Folder, clock: times.Clock) -> list[Finding]:
    try:
        core = Core.open(folder, clock)
    except StorageError as error:
        return [from_error("database", error), *storage.key(folder)]
    except UNREADABLE as error:
        return [_unreadable("database", error), *storage.key(folder)]
    with Node(core) as node:
        checks: dict[str, Callable[[], Iterable[Finding]]] = {
            "database": partial(storage.database, node),
            "leftovers": partial(storage.leftovers, folder),
            "disk": partial(storage.disk, folder),
            "writing": partial(writers.writing, folder, core.log.database),
            "key": partial(storage.key, folder, core.team.keys),
            "certificate": partial(storage.certificate, core.team),
            "admins": partial(storage.admins, core.team),
            "events": partial(storage.events, core.team),
            "dates": partial(dates.future, core.team),
            "plugins": partial(storage.plugins, folder, node),
            "sync": partial(contact.last_sync, core),
            "network": partial(reach.network, folder, core.team),
        }
        findings: list[Finding] = []
        for name, check in checks.items():
            try:
                findings.extend(check())
            except (MeshnodeError, OSError) as error:
                findings.append(from_error(name, error))
            except UNREADABLE as error:
                findings.append(_unreadable(name, error))
        return findings


def of_repair(repair: Repair) -> list[Finding]:
    """Returns what a repair did and could not do, as findings."""
    done = "rebuilt the database, which now verifies" if repair.rebuilt else "the file is sound"
    if repair.fetched:
        done += f"; commits and payloads from peers: {repair.fetched:,}"
    findings = [ok("repair", done)]
    for make, words, entries in (
        (problem, "lost", repair.lost),
        (warning, "may be lost", repair.doubts),
    ):
        for entry in entries:
            what, _, cure = entry.partition("; ")
            findings.append(
                make(
                    "repair",
                    f"{words}: {what}",
                    cure or "restore a backup with --dir, and `ingest` its `export --private`",
                )
            )
    return findings


def _unreadable(check: str, error: Exception) -> Finding:
    return problem(check, f"the file cannot be read: {error}", storage.REPAIR)
