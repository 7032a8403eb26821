"""An episode's payload, and how it enters the index."""

import re
import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from meshnode.errors import InputError
from meshnode.log.database import select_in
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.log.projections import Skipped
from meshnode.search import words


class Mention(NamedTuple):
    """A name in an episode's text."""

    spelling: str
    kind: str
    found_by: str  # memory, episodes, model or user
    aliases: Sequence[str] = ()


class Episode(NamedTuple):
    """A text from conversations that can be recalled later, and the entities that it mentions."""

    source: str  # turn, summary, introspection, enrichment or entity
    name: str  # of what it is about, such as CONVERSATION/ALTERNATIVE; several may share one
    conversation: str  # its id; empty if it is of no one conversation
    text: str
    mentions: Sequence[Mention] = ()
    details: Mapping[str, Any] = {}  # of an introspection or an enrichment
    owner: str = ""  # the user whose private one it is; empty if it is shared
    id: str = ""  # its event's, in hex; empty until it is stored
    at: int = 0  # in microseconds since 1970

    def payload(self) -> dict[str, Any]:
        """The fields that its event stores: all but the id and the time."""
        return {k: v for k, v in self._asdict().items() if k not in ("id", "at")}


def read(entry: Entry) -> Episode:
    """Reads an episode from its event. Raises InputError if the payload is malformed."""
    match decode_payload(entry.payload or b""):
        case {
            "source": str(source),
            "name": str(name),
            "conversation": str(conversation),
            "text": str(text),
            "mentions": list(mentions),
            "details": dict(details),
            "owner": str(owner),
        } if bool(owner) == entry.local:
            parsed = [_mention(each) for each in mentions]
            about = (source, name, conversation, text)
            return Episode(*about, parsed, details, owner, entry.id.hex(), entry.at)
    raise InputError("the payload is not an episode")


def fold(name: str) -> str:
    """The form in which names are compared. A path stays as it is.

    `AuthService`, `auth-service` and `the Auth services` all fold alike.
    """
    if re.search(r"/|\w\.\w", name):
        return name
    found = words.split(words.plain(name))
    parts = [part.lower() for word in found for part in words.parts(word)]
    joined = "".join(parts[1:] if parts[1:] and parts[0] == "the" else parts)
    return re.sub("(?<=...[^s])s$", "", joined) + "".join(re.findall("[+#]+$", name)) or name


def apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
    """Adds episodes to the index, and returns those that are malformed."""
    skipped = []
    for entry in arrived:
        try:
            if entry.payload is not None:
                _add(db, entry, read(entry))
        except InputError as error:
            skipped.append((entry.position, str(error)))
    return skipped


def _add(db: sqlite3.Connection, entry: Entry, episode: Episode) -> None:
    position = entry.position
    about = (episode.owner, episode.source, episode.name, episode.conversation, bool(episode.text))
    row = (position, entry.id, entry.at, *about)
    db.execute("INSERT INTO episodes_items VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
    if episode.text:
        indexed = (position, words.indexed(episode.text))
        db.execute("INSERT INTO episodes_words (rowid, words) VALUES (?, ?)", indexed)
    for spelling, kind, found_by, aliases in episode.mentions:
        entity = fold(spelling)
        mention = (entity, position, spelling, kind, found_by)
        db.execute("INSERT OR IGNORE INTO episodes_mentions VALUES (?, ?, ?, ?, ?)", mention)
        rows = [(alias, entity, position) for alias in map(fold, aliases) if alias != entity]
        db.executemany("INSERT OR IGNORE INTO episodes_aliases VALUES (?, ?, ?)", rows)


def _mention(value: object) -> Mention:
    match value:
        case [str(spelling), str(kind), str(by), list(names)] if {*map(type, names)} <= {str}:
            return Mention(spelling, kind, by, names)
    raise InputError("an episode's mention is malformed")


def retract(db: sqlite3.Connection, purged: Sequence[Entry]) -> None:
    """Takes purged episodes out of the index."""
    query = "SELECT 1 FROM episodes_items WHERE position = ? AND has_text"
    indexed = [each for each in purged if db.execute(query, (each.position,)).fetchone()]
    words.unindex(db, "episodes", [(each.position, read(each).text) for each in indexed])
    words.erase_unindexed(db, "episodes")
    positions = [each.position for each in purged]
    for table in ("episodes_items", "episodes_mentions", "episodes_aliases", "episodes_vectors"):
        list(select_in(db, f"DELETE FROM {table} WHERE position IN (?)", positions))
