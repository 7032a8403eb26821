"""A durable node's service to ephemeral ones. It shows them nothing private."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

from meshnode.ephemeral import calls
from meshnode.errors import InputError, MeshnodeError
from meshnode.memory import Memory
from meshnode.memory.contexts import Standing, standing_of
from meshnode.memory.lines_of_work import parse_work
from meshnode.memory.query.briefings import Briefing
from meshnode.memory.query.context_text import Unquoted
from meshnode.memory.query.hints import ChangedOnce, Hint
from meshnode.node.guest_writes import MALFORMED, GuestWrites
from meshnode.records import changes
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
        self._store = LogStore(team.log, team.names)
        self._memory = memory.shared()
        self._writes = GuestWrites(team)

    def __call__(self, member: Member, request: bytes) -> bytes:
        methods: dict[str, Callable[..., object]] = {
            "greet": lambda: member.name,
            **self._writes.methods(member),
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
        except MALFORMED:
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

    def _similar(self, note: str) -> list[dict[str, object]]:
        return [each.to_json() for each in self._memory._similar(note)]  # noqa: SLF001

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
