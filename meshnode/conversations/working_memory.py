"""Gathers a path's working memory. It reads a bounded stretch, however deep the path is.

*Working memory* is the prompt for a reply: the recent turns, summaries of the earlier ones, and
what is known of the entities that they name. This module collects those, and `prompts.py` fits them
into the budget.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

from meshnode.base.text import one_line, quoted
from meshnode.conversations import prompts
from meshnode.conversations.episodes import fold
from meshnode.conversations.model import Alternative, Stretch, Summary, depth_of
from meshnode.conversations.prompts import Audience, Fact, WorkingMemory
from meshnode.conversations.retrieval import Knowledge
from meshnode.conversations.store import ChatStore

CAROUSEL = 10
MAX_ENTITIES = 8

_NAMING_TURNS = 6
_RECALLED = 3
_QUOTE_TOKENS = 120


def stretch(store: ChatStore, tip: str, limit: int | None = prompts.MAX_TURNS) -> Stretch:
    """Reads the path to `tip` back to its last summary.

    With a `limit`, summaries that end further back than that many turns are not found.
    """
    turns: list[Alternative] = []
    ahead = store.upward(Summary, depth_of(tip))
    candidate = next(ahead, None)
    for each in islice(store.ancestry(tip), limit):
        here = []
        while candidate and depth_of(candidate.id) >= each.depth:
            if candidate.anchor == each.id:
                here.append(candidate)
            candidate = next(ahead, None)
        if here:
            last = max(here, key=lambda summary: (summary.number, summary.id))
            cover = (store.get(Summary, id_) for id_ in last.cover)
            return Stretch(turns[::-1], [s for s in cover if s and s.text], last.number)
        turns.append(each)
    return Stretch(turns[::-1], [], 0)


def assemble(
    store: ChatStore,
    knowledge: Knowledge,
    path: Stretch,
    audience: Audience,
    draft: Alternative | None = None,
    *,
    searches: bool = True,
) -> WorkingMemory:
    """Builds the working memory for a path, and for a `draft` after it if given.

    A teammate's process gets this conversation, and nothing else that is private.
    """
    turns, budget = [*path.turns, *filter(None, [draft])], audience.budget
    names = active_entities(store, knowledge, turns)
    knowledge = knowledge if audience.is_own else knowledge.shared()
    facts = list(_of_entities(store.header.id, knowledge, names, budget))
    asked = next((each.text for each in reversed(turns) if each.speaker == "user"), "").strip()
    if searches and asked:
        facts += _matching(store.header.id, knowledge, asked, "".join(each.text for each in facts))
    reflections = knowledge.newest("introspection", CAROUSEL) if knowledge.owner else []
    return prompts.assemble(budget, turns, path.summaries, facts, [e.text for e in reflections])


def active_entities(
    store: ChatStore, knowledge: Knowledge, turns: Sequence[Alternative]
) -> list[str]:
    """The names that the last few turns mention, the newest turn's first.

    The last turn's episode may be yet to come, so its text is read here.
    """
    recent = turns[: -_NAMING_TURNS - 1 : -1]
    names = [f"{store.header.id}/{each.id}" for each in recent]
    episodes = sorted(knowledge.named(names), key=lambda each: names.index(each.name))
    mentions = knowledge.mentioned(recent[0].text) if recent else []
    mentions += [mention for episode in episodes for mention in episode.mentions]
    found: dict[str, str] = {}
    for name in (*(each.spelling for each in mentions), *store.header.entities):
        found.setdefault(fold(name), name)
    return [name for name in found.values() if name.strip()][:MAX_ENTITIES]


def _of_entities(
    own: str, knowledge: Knowledge, names: Sequence[str], budget: int
) -> Iterator[Fact]:
    """What is known of these entities.

    Nothing comes from the conversation `own`, as it may be of another branch.
    """
    for name in names:
        if context := knowledge.team_context(name, max(budget // 10, 1), without=own):
            yield Fact(name, context)
        described = knowledge.described(name)
        usable = [each for each in described if own not in str(each.details.get("conversations"))]
        for episode in {each.source: each for each in usable}.values():
            yield Fact(name, f"- About {one_line(name)}: {_quote(episode.text)}")


def _matching(own: str, knowledge: Knowledge, asked: str, told: str) -> Iterator[Fact]:
    """The notes and other conversations' episodes that match the question, unless already told."""
    for note in knowledge.team_notes(asked, _RECALLED, without=own):
        if one_line(note.text) not in told:
            yield Fact("", f"- {note}")
    for episode in knowledge.recall(asked, _RECALLED, without=own):
        yield Fact("", f"- From another conversation: {_quote(episode.text)}")


def _quote(text: str) -> str:
    return quoted(prompts.shortened(text, _QUOTE_TOKENS))
