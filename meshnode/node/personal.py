"""Reads the user's personal notes, to tell them beside those of a repository.

The *personal node* is a node in the user's data folder, with a mesh of its own and no work tree.
Its notes are joined to an answer only here, on the way to the user or their agent. `Memory` knows
nothing of them, so neither do the HTTP API, jobs, tools, conversations and CONTEXT.md.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from meshnode.base import times
from meshnode.local.folder import Folder
from meshnode.memory import Memory
from meshnode.memory.contexts import Relationship, standing_of
from meshnode.memory.query import context_text
from meshnode.memory.query.budgets import BRIEFING_TOKENS, HINT_TOKENS, tokens
from meshnode.memory.query.hints import Hint, Topic
from meshnode.node.core import Core
from meshnode.node.settings import memory_settings

if TYPE_CHECKING:
    from meshnode.memory.search.matches import Hit

UNREADABLE = "Your personal notes cannot be read; `meshnode --personal doctor` says why."
NO_NODE = "There is no node here, so only your personal notes were searched."

_HEADING = "Your personal notes, which the team does not see"
_CANDIDATE_TOKENS = 4 * BRIEFING_TOKENS
_SPARE_HITS = 20  # since only the notes among them are kept

_T = TypeVar("_T")


class Candidates(NamedTuple):
    """The personal notes that an answer may tell, best first."""

    lines: Sequence[Relationship]
    at: int
    has_more: bool = False  # whether the node has others, which did not make this list

    def within(self, budget: int) -> Hint:
        """Returns those that fit in `budget` tokens with their heading, each quoted whole."""
        room, chosen = budget - tokens(_HEADING) - 1, []
        for each in self.lines:
            line = context_text.line(each, _HEADING, self.at)
            if context_text.is_quoted(each) and tokens(line) < room:
                room -= tokens(line) + 1
                chosen.append(each)
        return Hint((Topic(_HEADING, tuple(chosen)),) if chosen else (), self.at)


class PersonalNotes:
    """Asks the personal node. If that is damaged, each answer is empty, and `has_failed` is set.

    With `is_hurried`, an answer does not wait for a rebuild.
    """

    def __init__(
        self, folder: Folder, clock: times.Clock = times.system_clock, is_hurried: bool = False
    ) -> None:
        self._folder, self._clock, self._is_hurried = folder, clock, is_hurried
        self.has_failed = False

    def for_briefing(self) -> Candidates:
        """Returns the notes of the node's own briefing, with its sections taking turns."""
        from meshnode.memory.query import fitting
        from meshnode.memory.query.briefings import Briefing

        briefing = self._ask(lambda memory: memory.briefing(budget=_CANDIDATE_TOKENS))
        if not isinstance(briefing, Briefing):
            return Candidates((), 0)
        lanes = [fitting.grouped(_notes_in([topic])) for topic in briefing.topics]
        lines = [line for group in fitting.in_turns(*lanes) for line in group]
        return Candidates(lines, briefing.at, has_more=bool(briefing.footer))

    def added_to(self, hint: Hint, question: Callable[[Memory], Hint]) -> Hint:
        """Returns a repository's answer to `question`, and the personal notes that fit after it."""
        if (own := self._ask(question)) is None:
            return hint
        fitted = Candidates(_notes_in(own.topics), own.at).within(
            HINT_TOKENS - tokens(f"{hint}\n\n")
        )
        return Hint((*hint.topics, *fitted.topics), hint.at or own.at)

    def mixed_in(self, hits: "Sequence[Hit]", query: str, limit: int) -> "list[Hit]":
        """Returns the best `limit` of a repository's hits and of the matching personal notes."""
        from dataclasses import replace
        from heapq import merge

        from meshnode.memory.api import MAX_HITS
        from meshnode.memory.search.matches import NoteHit
        from meshnode.search import bm25, queries

        parsed, wanted = queries.parse(query), min(limit + _SPARE_HITS, MAX_HITS)
        found = self._ask(lambda memory: memory.search(query, limit=wanted)) or []
        own = [replace(each, personal=True) for each in found if isinstance(each, NoteHit)]
        if not own:
            return list(hits)
        both = [*hits, *own]
        scores = bm25.scores(parsed, None, [f"{each.subject}\n{each.text}" for each in both])
        scored = list(zip(scores, both, strict=True))
        ranked = merge(scored[: len(hits)], scored[len(hits) :], key=lambda e: e[0], reverse=True)
        return [hit for _, hit in ranked][:limit]

    def _ask(self, question: Callable[[Memory], _T]) -> _T | None:
        try:
            with closing(Core.open(self._folder, self._clock)) as core:
                if self._is_hurried:
                    core.hurry()
                settings = partial(memory_settings, core.log)
                names, root = core.team.names, core.work_tree
                return question(Memory(core.log, member_names=names, settings=settings, root=root))
        except Exception:  # a damaged file can fail in any way, and must not cost the team's answer
            self.has_failed = True
            return None


def in_place_of(folder: Folder, chosen: str | None) -> PersonalNotes | None:
    """Returns the personal notes, to answer alone where `folder` has no node.

    A folder that was named must have one, and a job with MESHNODE_INVITE gets no personal notes.
    """
    if chosen or os.environ.get("MESHNODE_DIR") or os.environ.get("MESHNODE_INVITE"):
        return None
    personal = None if folder.has_node else folder.personal_beside()
    return PersonalNotes(personal) if personal else None


def _notes_in(topics: Sequence[Topic]) -> list[Relationship]:
    """Leaves out failures and the like, which belong to the repository that they came from."""
    return [line for each in topics for line in each.relationships if standing_of(line.sources[0])]
