"""The one boundary between conversations and what the node knows: episodes, entities and memory.

With an `owner`, it has that user's private episodes and the shared ones. With none, only the
shared. Either way it has the team's memory, and none of the notes that are private to the node.
"""

import json
import sqlite3
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from itertools import chain

from meshnode.base.secrets import mask_json
from meshnode.conversations import entities, episodes
from meshnode.conversations.entities import Entity
from meshnode.conversations.episode_tables import EPISODE, PROJECTION
from meshnode.conversations.episodes import Episode, Mention, fold
from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.events import encode_payload, new_event
from meshnode.log.store import Log
from meshnode.memory import Hit, Memory
from meshnode.memory.query import context_text, mentions
from meshnode.search import bm25, queries, vectors

MAX_EMBEDDED = 5000  # the newest episodes that recall compares by meaning
MAX_MENTIONS = 16

_CANDIDATES = 200
_QUERY_LENGTH = 2000
_FULL_SCORE = 3  # times the best one
_TAUGHT = "In conversation {}: "
_VISIBLE = """
    owner IN ('', :owner) AND conversation != :without
    AND source IN (SELECT value FROM json_each(:sources))
"""
_VECTORS = vectors.VectorCache(
    PROJECTION,
    select=f"""
        SELECT position, position, vector FROM episodes_items
        LEFT JOIN episodes_vectors USING (position)
        WHERE has_text AND {_VISIBLE} ORDER BY position DESC LIMIT {MAX_EMBEDDED}
    """,
    insert="""
        INSERT OR IGNORE INTO episodes_vectors
        SELECT position, :vector FROM episodes_items WHERE position = :position
    """,
    text_of=lambda entry: episodes.read(entry).text,
)


class Knowledge:
    """Reads and adds episodes, and asks the team's memory, for one owner or for none."""

    def __init__(self, log: Log, memory: Memory, owner: str) -> None:
        self._log = log
        self._memory = memory.shared(with_work_tree=True)
        self.owner = owner

    def shared(self) -> "Knowledge":
        """The same with no owner, and so with nothing private."""
        return Knowledge(self._log, self._memory, "")

    def add(self, episode: Episode) -> None:
        """Stores an episode: as the owner's private one, or as shared if there is no owner.

        Its secrets are masked.
        """
        payload = encode_payload(mask_json(episode._replace(owner=self.owner).payload())[0])
        self._log.append([new_event(EPISODE, self._log.clock(), payload, local=bool(self.owner))])

    def named(self, names: Sequence[str]) -> list[Episode]:
        """The episodes with any of these names, oldest first."""
        where = f"name IN ({','.join('?' * len(names))}) AND +owner IN ('', ?) ORDER BY at, id"
        return self._select(where, (*names, self.owner))

    def newest(self, source: str, limit: int) -> list[Episode]:
        """The owner's newest episodes of one source, or the shared ones if there is no owner."""
        where = "owner = ? AND source = ? ORDER BY at DESC LIMIT ?"
        return self._select(where, (self.owner, source, limit))

    def ids(self, conversation: str) -> dict[str, str]:
        """The id of the episode of each alternative and summary in a conversation."""
        query = """
            SELECT name, id FROM episodes_items WHERE name BETWEEN ? AND ?
            AND +owner IN ('', ?) AND has_text ORDER BY at
        """
        with self._reading() as db:
            rows = db.execute(query, (f"{conversation}/", f"{conversation}0", self.owner))
            return {name.partition("/")[2]: id_.hex() for name, id_ in rows}

    def recall(
        self,
        text: str,
        limit: int,
        without: str = "-",
        sources: Sequence[str] = ("turn", "summary"),
    ) -> list[Episode]:
        """The episodes that match best, by words and by meaning. None is from `without`."""
        query = queries.parse(text[:_QUERY_LENGTH])
        scope = {"owner": self.owner, "without": without, "sources": json.dumps(sources)}
        by_words = f"""
            SELECT position, -bm25(episodes_words) FROM episodes_words
            CROSS JOIN episodes_items ON position = episodes_words.rowid
            WHERE episodes_words MATCH :words AND {_VISIBLE}
            ORDER BY bm25(episodes_words) LIMIT {_CANDIDATES}
        """
        words = " OR ".join(map(queries.expression, query.terms))
        with self._reading() as db:
            rows = db.execute(by_words, scope | {"words": words}).fetchall() if words else []
        ranked = [position for position, _ in rows]
        if close := _VECTORS.nearest(self._log, query.text, **scope):
            near = {row.position: row.similarity for row in close}
            # FTS5 does not say what a perfect match would score. It is seldom near the best one.
            ranked = bm25.fused(dict(rows), near, full=_FULL_SCORE * rows[0][1] if rows else 0)
        best: dict[str, Episode] = {}
        for episode in self._at(ranked[: 2 * limit]):  # what was shared later is there twice
            best.setdefault(episode.name, episode)
        return list(best.values())[:limit]

    def similarity(self, one: str, other: str) -> float | None:
        """How close two texts are in meaning, up to 1. None if search by meaning is off."""
        model = vectors.model_of(self._log)
        return model.similarities(one, [model.embed(other)])[0] if model else None

    def mentioned(self, text: str) -> list[Mention]:
        """The files and entities in a text that are already known. It takes no model."""
        known = [Mention(name, kind, "memory") for name, kind in self._memory.mentioned(text)]
        folded = dict.fromkeys(map(fold, mentions.phrases(text)))
        with self._reading() as db:
            seen = entities.spellings(db, self.owner, folded)
        earlier = (Mention(spelling, kind, "episodes") for spelling, kind in seen.values())
        found: dict[str, Mention] = {}
        for mention in chain(known, earlier):
            found.setdefault(fold(mention.spelling), mention)
        return list(found.values())[:MAX_MENTIONS]

    def entity(self, name: str) -> Entity | None:
        """The entity with this name or alias, in any spelling, or None."""
        with self._reading() as db:
            return entities.find(db, self.owner, fold(name))

    def entities(self) -> list[Entity]:
        """All the entities, the most mentioned first."""
        with self._reading() as db:
            return sorted(entities.every(db, self.owner), key=lambda each: -each.mentions)

    def described(self, name: str) -> list[Episode]:
        """What users have written of an entity, and each enrichment of it. Oldest first."""
        with self._reading() as db:
            names = entities.linked(db, self.owner, fold(name))
        return [each for each in self.named([f"entity/{each}" for each in names]) if each.text]

    def episodes_of(self, entity: Entity, limit: int) -> list[Episode]:
        """The newest episodes that mention an entity and have a text."""
        names = list(dict.fromkeys(each.about for each in reversed(entity.sightings)))[:limit]
        return list({each.name: each for each in self.named(names) if each.text}.values())

    def team_context(self, name: str, budget: int, without: str) -> str:
        """The memory's context for a name, as text, or nothing if it has no relationships.

        It leaves out what the conversation `without` has taught, on whichever branch.
        """
        try:
            context = self._memory.context(name, budget=budget)
        except InputError:  # a model or a peer may name what memory has no name for
            return ""
        kept = [e for e in context.relationships if not _is_from(without, e.sources[0].text)]
        if len(kept) < len(context.relationships):
            context = context_text.fill(context, kept, self._log.clock(), budget)
        return str(context) if context.relationships else ""

    def team_notes(self, text: str, limit: int, without: str) -> list[Hit]:
        """The memory's notes that match a text, but none that the conversation `without` taught."""
        hits = self._memory.search(text[:_QUERY_LENGTH], limit=3 * limit)
        notes = (hit for hit in hits if hit.kind not in ("name", "commit"))
        return [hit for hit in notes if not _is_from(without, hit.text)][:limit]

    def teach_team(self, conversation: str, summary: str, files: Sequence[str]) -> None:
        """Stores a shared conversation's summary in the team's memory, on the files it names."""
        assert not self.owner
        data = {"summary": _TAUGHT.format(conversation) + summary, "files": list(files)}
        with suppress(InputError):  # what a model or a peer calls a file may be none
            self._memory.ingest({"type": "agent.summary", "data": data})

    def _select(self, where: str, values: Sequence[object]) -> list[Episode]:
        with self._reading() as db:
            rows = db.execute(f"SELECT position FROM episodes_items WHERE {where}", values)
            return self._at([position for (position,) in rows])

    def _at(self, positions: Sequence[int]) -> list[Episode]:
        with self._log.reading() as db:
            found = entries.at_positions(db, positions)
        held = (found[position] for position in positions if position in found)
        return [episodes.read(entry) for entry in held if entry.payload]

    def _reading(self) -> AbstractContextManager[sqlite3.Connection]:
        return self._log.reading(PROJECTION)


def _is_from(conversation: str, text: str) -> bool:
    return text.startswith(_TAUGHT.format(conversation))
