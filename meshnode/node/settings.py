"""The settings that all nodes of a mesh share. They are one record, so they sync like any other."""

import sqlite3
from collections.abc import Callable
from typing import TYPE_CHECKING

from meshnode.log.schema import get_fact
from meshnode.log.store import Log
from meshnode.memory import settings
from meshnode.records import tables

if TYPE_CHECKING:
    from meshnode.records import Records

_COLLECTION = f"{tables.RESERVED}settings"


class MeshSettings:
    """`node.settings`: the settings that the whole mesh shares.

    Their record's key is the mesh's id, so a node that joins does not impose its own.
    """

    def __init__(self, reserved: Callable[[], "Records"], log: Log) -> None:
        self._records = reserved
        self._log = log

    def values(self) -> dict[str, object]:
        """Returns every setting, as chosen or by default."""
        chosen = _chosen(self._log)
        return {name: chosen.get(name, default) for name, default in settings.defaults().items()}

    def set(self, name: str, value: object) -> None:
        """Changes a setting for the whole mesh. None goes back to the default."""
        from meshnode.records import Unset

        typed = settings.defaults().get(name) if value is None else value
        parsed = settings.parse(name, str(typed))
        edit = Unset() if value is None else parsed
        self._records().put(_COLLECTION, self._log.mesh.hex(), {name: edit})


def memory_settings(log: Log) -> settings.Settings:
    """Returns the mesh's settings in the form that the memory takes."""
    chosen = _chosen(log)
    return settings.Settings.from_values(chosen) if chosen else settings.Settings()


def _chosen(log: Log) -> dict[str, object]:
    with log.reading(tables.PROJECTION) as db:
        return tables.shared_fields(db, _COLLECTION, log.mesh.hex())


def subject(db: sqlite3.Connection) -> str:
    """Returns the subject of the events that edit the settings."""
    return f"{_COLLECTION}/{get_fact(db, 'mesh').hex()}"
