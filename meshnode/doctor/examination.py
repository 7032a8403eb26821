"""Runs every check. One that cannot run is a finding too, and the others still run."""

from collections.abc import Callable, Iterable
from functools import partial

from meshnode.base import times
from meshnode.doctor import reach, storage, writers
from meshnode.doctor.findings import Finding, from_error
from meshnode.errors import MeshnodeError, StorageError
from meshnode.local.folder import Folder
from meshnode.node.api import Node, StrPath
from meshnode.node.core import Core


def examine(
    path: StrPath | None = None, *, clock: times.Clock = times.system_clock
) -> list[Finding]:
    """Checks the node that `Node.open` would open, even if it is too damaged to open."""
    folder = Folder.find(path)
    try:
        core = Core.open(folder, clock)
    except StorageError as error:
        return [from_error("database", error), *storage.key(folder)]
    with Node(core) as node:
        checks: dict[str, Callable[[], Iterable[Finding]]] = {
            "database": partial(storage.database, node),
            "disk": partial(storage.disk, folder),
            "writing": partial(writers.writing, folder, core.log.database),
            "key": partial(storage.key, folder, core.team.keys),
            "certificate": partial(storage.certificate, core.team),
            "events": partial(storage.events, core.team),
            "plugins": partial(storage.plugins, folder, node),
            "network": partial(reach.network, folder, core.team),
        }
        findings: list[Finding] = []
        for name, check in checks.items():
            try:
                findings.extend(check())
            except (MeshnodeError, OSError) as error:
                findings.append(from_error(name, error))
        return findings
