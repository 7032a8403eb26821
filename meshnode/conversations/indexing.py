"""An episode's payload, and how it enters the index."""

import re
import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from meshnode.errors import InputError
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.log.projections import Skipped
from meshnode.search import words


class Mention(NamedTuple):
    spelling: str
    kind: str
    found_by: str
    aliases: Sequence[str] = ()


class Episode(NamedTuple):
    source: str
    name: str
    conversation: str
    text: str
    mentions: Sequence[Mention] = ()
    details: Mapping[str, Any] = {}
    owner: str = ""
    id: str = ""
    at: int = 0

    def payload(self) -> dict[str, Any]:
        return {k: v for k, v in self._asdict().items() if k not in ("id", "at")}


def read(entry: Entry) -> Episode:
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
    """`AuthService`, `auth-service` and `the Auth services` are one. A path stays as it is."""
    if re.search(r"/|\w\.\w", name):
        return name
    found = words.split(words.plain(name))
    parts = [part.lower() for word in found for part in words.parts(word)]
    joined = "".join(parts[1:] if parts[1:] and parts[0] == "the" else parts)
    return re.sub("(?<=...[^s])s$", "", joined) + "".join(re.findall("[+#]+$", name)) or name


def apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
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
