"""Entities: what episodes mention. Names that fold alike, or that an alias links, are one.

Nothing is merged in storage, so every mention keeps its spelling, its episode and who found it.
"""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_MAX_NAMES = 64  # of one entity
_AUTHORITY = {"user": 2, "memory": 1}

_LINKED = """
    SELECT alias, entity FROM episodes_aliases CROSS JOIN episodes_items USING (position)
    WHERE (alias = :name OR entity = :name) AND owner IN ('', :owner)
"""
_MENTIONS = """
    SELECT spelling, kind, found_by, id, name, conversation, source, position
    FROM episodes_mentions CROSS JOIN episodes_items USING (position)
    WHERE entity IN (SELECT value FROM json_each(?)) AND owner IN ('', ?) ORDER BY at, id
"""


class Sighting(NamedTuple):
    """One mention of an entity in one episode."""

    spelling: str
    kind: str
    found_by: str  # memory, episodes, model or user
    episode: bytes  # its id
    about: str  # the episode's name
    conversation: str
    source: str  # the episode's
    position: int  # of the episode, in this node's log


class Entity(NamedTuple):
    """A thing that conversations mention, under all of its names."""

    names: Sequence[str]  # folded, so that spellings of one name are equal
    sightings: Sequence[Sighting]  # oldest first

    @property
    def name(self) -> str:
        """The spelling to show: a user's own, or else the memory's, or else the most common."""
        return self._best.spelling

    @property
    def kind(self) -> str:
        """What sort of thing it is, such as `file` or `product`, as given with that spelling."""
        return self._best.kind

    @property
    def mentions(self) -> int:
        """How many turns, summaries and definitions mention it."""
        return len({each.about for each in self.sightings})

    @property
    def _best(self) -> Sighting:
        """The sighting whose spelling and kind are shown."""
        counts = Counter(each.spelling for each in self.sightings)
        return max(
            self.sightings, key=lambda s: (_AUTHORITY.get(s.found_by, 0), counts[s.spelling])
        )

    def to_json(self) -> dict[str, Any]:
        """The entity as the HTTP API gives it, with each spelling and where it was found."""
        spellings = dict.fromkeys(each.spelling for each in self.sightings)
        sources = [
            {
                "spelling": each.spelling,
                "foundBy": each.found_by,
                "episodeId": each.episode.hex(),
                "conversationId": each.conversation or None,
            }
            for each in self.sightings
        ]
        about = {"name": self.name, "kind": self.kind, "mentions": self.mentions}
        return about | {"spellings": list(spellings), "sources": sources}


def every(db: sqlite3.Connection, owner: str) -> list[Entity]:
    """All the entities in the shared episodes and in those of `owner`."""
    query = """
        SELECT DISTINCT entity FROM episodes_mentions CROSS JOIN episodes_items USING (position)
        WHERE owner IN ('', ?) ORDER BY entity
    """
    found: list[Entity] = []
    seen: set[str] = set()
    for (name,) in db.execute(query, (owner,)).fetchall():
        if name not in seen and (entity := find(db, owner, name)):
            found.append(entity)
            seen.update(entity.names)
    return found


def spellings(
    db: sqlite3.Connection, owner: str, names: Iterable[str]
) -> dict[str, tuple[str, str]]:
    """For each of these folded names that is known, its first spelling and its kind."""
    query = """
        SELECT spelling, kind FROM episodes_mentions CROSS JOIN episodes_items USING (position)
        WHERE entity = ? AND owner IN ('', ?) ORDER BY position LIMIT 1
    """
    known = """
        SELECT value, value FROM json_each(:names)
        WHERE EXISTS (SELECT * FROM episodes_mentions WHERE entity = value)
        UNION SELECT alias, entity FROM episodes_aliases
        CROSS JOIN episodes_items USING (position)
        WHERE alias IN (SELECT value FROM json_each(:names)) AND owner IN ('', :owner)
    """
    pairs = db.execute(known, {"names": json.dumps([*names]), "owner": owner}).fetchall()
    rows = ((name, db.execute(query, (entity, owner)).fetchone()) for name, entity in pairs)
    return {name: row for name, row in rows if row}


def linked(db: sqlite3.Connection, owner: str, name: str) -> list[str]:
    """The folded name, and all that aliases link it with."""
    names = [name]
    for each in names:
        for pair in db.execute(_LINKED, {"name": each, "owner": owner}):
            names += [other for other in pair if other not in names][: _MAX_NAMES - len(names)]
    return sorted(names)


def find(db: sqlite3.Connection, owner: str, name: str) -> Entity | None:
    """The entity with this folded name, or None if no episode that `owner` sees mentions it."""
    names = linked(db, owner, name)
    rows = db.execute(_MENTIONS, (json.dumps(names), owner)).fetchall()
    return Entity(names, [Sighting(*row) for row in rows]) if rows else None
