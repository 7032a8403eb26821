"""What a user's episodes add up to: enriched entities, and introspections. Both are private.

An *enrichment* is a short account of an entity that is often mentioned. An *introspection* is a
note on what the user cares about, written after every few compressions.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from meshnode.base.text import count
from meshnode.conversations import assistants, prompts, summaries, working_memory
from meshnode.conversations.context import Desk
from meshnode.conversations.entities import Entity
from meshnode.conversations.episodes import Episode, Mention
from meshnode.conversations.model import ENRICH
from meshnode.conversations.retrieval import Knowledge

ENRICHMENT_MENTIONS = 5  # and again each time that they have doubled

_SOURCES = 12
_SOURCE_TOKENS = 250
_TOKENS = 100
_ENRICHMENT = "Say in under 60 words what these excerpts tell about: {name}"
_INTROSPECTION = (
    "Below are summaries of your conversations with one user, and your earlier notes. Write one new"
    " note, of under 60 words, on what this user cares about and how best to help them."
)


def consider(desk: Desk, conversation: str, mentions: Iterable[Mention]) -> None:
    """Starts an enrichment of each of these entities that is due one."""
    knowledge = desk.knowledge()
    for mention in mentions:
        if _due(knowledge, mention.spelling):
            desk.later(ENRICH, conversation, entity=mention.spelling)


def enrich(desk: Desk, conversation: str, given: Mapping[str, Any]) -> None:
    """Writes an entity's enrichment from the episodes that mention it, if it is still due."""
    knowledge = desk.knowledge()
    if (entity := _due(knowledge, given["entity"])) is None:
        return
    sources = knowledge.episodes_of(entity, _SOURCES)
    instruction = _ENRICHMENT.format(name=entity.name)
    written = _ask(desk, conversation, instruction, (each.text for each in sources))
    related = dict.fromkeys(m.spelling for each in sources for m in each.mentions)
    details = {
        "method": "model" if written else "extractive",
        "mentions": entity.mentions,
        "related": [name for name in related if name not in {s.spelling for s in entity.sightings}],
        "conversations": sorted({each.conversation for each in sources} - {""}),
    }
    text = written or summaries.extract([each.text for each in sources], _TOKENS)
    knowledge.add(Episode("enrichment", f"entity/{entity.names[0]}", "", text, details=details))


def introspect(desk: Desk, conversation: str, given: Mapping[str, Any]) -> None:
    """Writes a new introspection from the latest summaries.

    With no model it only lists topics and quotes nothing, since a summary must not reach another
    branch.
    """
    knowledge = desk.knowledge()
    earlier = knowledge.newest("introspection", working_memory.CAROUSEL)
    own = knowledge.newest("summary", _SOURCES)
    shared = desk.knowledge(desk.open(conversation).header).newest("summary", _SOURCES)
    recent = list({each.name: each for each in (*own, *shared)}.values())[:_SOURCES]
    topics = ", ".join(each.name for each in knowledge.entities()[:8])
    related = knowledge.recall(recent[0].text, 3, sources=["introspection"]) if recent else []
    notes = dict.fromkeys(f"Earlier note: {each.text}" for each in (*earlier[:3], *related))
    texts = [*(each.text for each in recent), *notes, topics and f"Topics: {topics}"]
    written = _ask(desk, conversation, _INTROSPECTION, filter(None, texts))
    spread = count(len({each.conversation for each in recent}), "conversation")
    counted = f"Recurring topics in {spread}: {topics or 'none so far'}."
    number = earlier[0].details["number"] + 1 if earlier else 1
    method = "model" if written else "extractive"
    position = (number - 1) % working_memory.CAROUSEL
    details = {"method": method, "number": number, "position": position}
    note = Episode("introspection", f"introspection/{number}", "", written or counted, (), details)
    with desk.log.transaction():
        knowledge.add(note)
        desk.tell("introspected", details)


def _due(knowledge: Knowledge, name: str) -> Entity | None:
    """The entity, if it has been mentioned often enough since its last enrichment."""
    enriched = [each for each in knowledge.described(name) if each.source == "enrichment"]
    last = max((each.details["mentions"] for each in enriched if each.owner), default=0)
    entity = knowledge.entity(name)
    return entity if entity and entity.mentions >= max(ENRICHMENT_MENTIONS, 2 * last) else None


def _ask(desk: Desk, conversation: str, instruction: str, texts: Iterable[str]) -> str:
    text = "\n\n".join(prompts.shortened(each, _SOURCE_TOKENS) for each in texts)
    header = desk.open(conversation).header
    return assistants.ask(desk, header, instruction, text, _TOKENS, is_private=True)
