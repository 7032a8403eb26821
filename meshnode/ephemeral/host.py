"""A durable node's service to ephemeral ones. It shows them nothing private.

It commits their events under its own signature and credits the token, so however many jobs write,
the mesh gains no author and no head.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

from meshnode.ephemeral import calls
from meshnode.errors import InputError, MeshnodeError, PeerError
from meshnode.log.events import Event, decode_payload
from meshnode.memory import Memory, note_tables
from meshnode.memory.contexts import Standing, standing_of
from meshnode.memory.lines_of_work import parse_work
from meshnode.memory.occurrences import canonical_data
from meshnode.memory.query.briefings import Briefing
from meshnode.memory.query.context_text import Unquoted
from meshnode.memory.query.hints import ChangedOnce, Hint
from meshnode.memory.vocabulary import LOCAL_TYPES, OccurrenceType
from meshnode.records import changes, event_kinds, operations, tables
from meshnode.records.names import Name
from meshnode.records.queries import Query, conditions
from meshnode.records.store import LogStore
from meshnode.team import Member
from meshnode.team.membership import Team

_FETCHED_EVENTS = 256
_RELEASED_HIT_FIELDS = (
    "kind",
    "text",
    "excerpt",
    "subject",
    "id",
    "author",
    "at",
    "age",
    "private",
)


class _Hint(NamedTuple):
    """A hint, and beside it its notes' standings, where the first release does not look."""

    topics: Sequence[object]
    at: int
    standings: dict[str, Standing]
    changed_once: dict[str, list[ChangedOnce]]  # of each file's related files
    unquoted: list[str]  # the ids of the notes that there was no room to quote
    footer: str  # of a briefing


class Host:
    """Answers the requests of ephemeral nodes."""

    def __init__(self, team: Team, memory: Memory) -> None:
        self._log = team.log
        self._store = LogStore(team.log, team.names)
        self._memory = memory.shared()

    def __call__(self, member: Member, request: bytes) -> bytes:
        methods: dict[str, Callable[..., object]] = {
            "greet": lambda: member.name,
            "ingest": partial(self._ingest, member),
            "replace": partial(self._replace, member),
            "similar": self._similar,
            "context": self._memory.context,
            "related": self._memory.related,
            "locate": lambda **task: [each.to_json() for each in self._memory.locations(**task)],
            "likely_files": self._memory.likely_files,
            "hint": lambda files, at: self._sent(self._memory.hint(*files, at=at)),
            "briefing": lambda at, budget: self._sent(self._memory.briefing(at, budget=budget)),
            "recall": lambda text, at: self._sent(self._memory.recall(text, at=at)),
            "recall_error": lambda error, at: self._sent(self._memory.recall_error(error, at=at)),
            "search": self._search,
            "hits": lambda query, limit: list(map(asdict, self._memory.search(query, limit=limit))),
            "unresolved": lambda work: self._memory.failures_to_resolve(parse_work(work)),
            "broken_by": self._memory.broken_by,
            "commit": partial(self._commit, member),
            "snapshot": self._snapshot,
            "fetch": self._fetch,
            "select": self._select,
            "collections": partial(self._store.collections, False),
            "history": self._history,
        }
        try:
            parsed = json.loads(request)
            return calls.answer(methods[parsed["call"]](**parsed["with"]))
        except MeshnodeError as error:
            return calls.refusal(error)
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
            problem = "the request is malformed, or comes from a newer meshnode than its peer's"
            return calls.refusal(InputError(problem))

    def _sent(self, hint: Hint) -> _Hint:
        sources = (s for topic in hint.topics for each in topic.relationships for s in each.sources)
        standings = {each.id: standing for each in sources if (standing := standing_of(each))}
        once = {
            t.heading: [n for n in t.related if isinstance(n, ChangedOnce)] for t in hint.topics
        }
        lines = (each for topic in hint.topics for each in topic.relationships)
        unquoted = [each.sources[0].id for each in lines if isinstance(each, Unquoted)]
        footer = hint.footer if isinstance(hint, Briefing) else ""
        return _Hint(hint.topics, hint.at, standings, once, unquoted, footer)

    def _search(self, query: str, limit: int) -> list[dict[str, object]]:
        """Hits with the fields of the first release, whose jobs refuse any other."""
        hits = self._memory.search(query, limit=limit)
        return [{name: getattr(hit, name) for name in _RELEASED_HIT_FIELDS} for hit in hits]

    def _ingest(self, member: Member, events: Sequence[Any]) -> int:
        return self._log.append(self._occurrences(events), guest=member.signing_key)

    def _replace(self, member: Member, events: Sequence[Any], replaces: Sequence[str]) -> list[str]:
        (note,) = self._occurrences(events)
        if note.kind not in note_tables.TYPES:
            raise InputError("only a note can replace a note")
        return self._memory._append_note(note, replaces, member.signing_key)  # noqa: SLF001

    def _similar(self, note: str) -> list[dict[str, object]]:
        return [each.to_json() for each in self._memory._similar(note)]  # noqa: SLF001

    def _occurrences(self, events: Sequence[Any]) -> list[Event]:
        occurrences = list(map(calls.event_from_json, events))
        for event in occurrences:
            type_ = OccurrenceType(event.kind)
            if type_ in LOCAL_TYPES or event.subject or event.parents:
                raise InputError("an ephemeral node writes only shared occurrences and records")
            canonical_data(type_, decode_payload(event.payload or b""))
        return occurrences

    def _commit(self, member: Member, earlier: Sequence[Any], events: Sequence[Any]) -> None:
        """Stores a transaction, after the `earlier` ones, which another peer may have taken."""
        with self._log.database.writing():
            for transaction in (*earlier, events):
                edits = list(map(calls.event_from_json, transaction))
                for index, event in enumerate(edits):
                    self._check_edit(event, edits[:index])
                self._log.append(edits, whole=True, guest=member.signing_key)

    def _check_edit(self, event: Event, before: Sequence[Event]) -> None:
        """Refuses an edit that lacks a parent: it would show later than the rest of its commit."""
        name = Name.parse(event.subject)
        is_edit = event.kind in (event_kinds.EDIT, event_kinds.DELETE) and event.parents
        if not is_edit or name.collection.startswith(tables.RESERVED):
            raise InputError("an ephemeral node writes only shared occurrences and records")
        operations.decode(event.payload or b"")
        for parent in event.parents:
            is_held = self._store.lineages(name, parent, limit=1)
            if not is_held and all((e.id, e.subject) != (parent, event.subject) for e in before):
                raise PeerError(f"it lacks part of {name}; try again once it has synced")

    def _snapshot(self, name: str, heads: Sequence[str]) -> str:
        return self._store.replica(Name.parse(name), False, heads).snapshot(for_guest=True)

    def _fetch(self, name: str, event: str) -> list[Any]:
        found = self._store.lineages(Name.parse(name), bytes.fromhex(event), _FETCHED_EVENTS)
        return [changes.to_json(change) for change in found]

    def _select(self, query: dict[str, Any]) -> object:
        checked = conditions(query["conditions"])
        return self._store.select(replace(Query(**query), conditions=checked, private=False))

    def _history(self, name: str, limit: int | None) -> object:
        return self._store.history(Name.parse(name), False, limit)
