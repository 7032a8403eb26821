"""Takes in what comes late: a reply's text, a turn's episode, and the entities that a model finds.

An operation that cannot write stays open and is tried again. A model gets a job's three attempts.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from meshnode.base.secrets import mask
from meshnode.base.text import one_line
from meshnode.conversations import assistants, enrichment, prompts
from meshnode.conversations.chat import MAX_TEXT_BYTES
from meshnode.conversations.context import Desk
from meshnode.conversations.episodes import Episode, Mention
from meshnode.conversations.model import COMPRESS, INGEST, Alternative, Summary
from meshnode.conversations.retrieval import MAX_MENTIONS
from meshnode.conversations.store import ChatStore
from meshnode.errors import InputError, NotFoundError

_EXTRACTED_TOKENS = 2000
_MAX_NAME_LENGTH = 100
_EXTRACTION = (
    "List the named things in the user's text: people, products, systems, files and terms. Answer"
    ' with JSON alone, as [{"name": "PostgreSQL", "kind": "product", "aliases": ["Postgres"]}].'
)


def ingest(desk: Desk, conversation: str, given: Mapping[str, Any]) -> None:
    """Makes the episode of one alternative, or those of a conversation that was just shared."""
    store = desk.open(conversation)
    if "alternative" not in given:
        for part in store.parts():
            add_episode(desk, store, part)
    elif alternative := store.get(Alternative, given["alternative"]):
        with desk.changing(conversation) as store:
            if add_episode(desk, store, alternative):
                _ask_for_entities(desk, store, alternative)
                desk.later(COMPRESS, conversation)


def add_episode(desk: Desk, store: ChatStore, part: Alternative | Summary) -> bool:
    """Stores an alternative's or a summary's episode. Returns False if it has one, or no text.

    A shared summary also teaches the team's memory about its files.
    """
    knowledge, name = desk.knowledge(store.header), f"{store.header.id}/{part.id}"
    if not part.text or any(each.text for each in knowledge.named([name])):
        return False
    mentions, is_turn = knowledge.mentioned(part.text), isinstance(part, Alternative)
    source = "turn" if is_turn else "summary"
    with desk.log.transaction():
        knowledge.add(Episode(source, name, store.header.id, part.text, mentions))
        files = [each.spelling for each in mentions if each.kind == "file"]
        if isinstance(part, Summary) and store.header.is_shared and part.level == 1 and files:
            knowledge.teach_team(store.header.id, part.text, files)
        enrichment.consider(desk, store.header.id, mentions)
    return True


def take_result(desk: Desk, origin: Mapping[str, str], run: Mapping[str, Any]) -> None:
    """Stores what a run gave: a reply's text or failure, or the entities that a model found.

    It is part of the transaction that ends the run. A retry of that may end it again.
    """
    store, text = desk.open(origin["conversation"]), assistants.text_of(run["result"])
    if id_ := origin.get("entities"):
        alternative = store.get(Alternative, id_)
        if mentions := parse_entities(text, alternative.text if alternative else ""):
            episode = Episode("turn", f"{store.header.id}/{id_}", store.header.id, "", mentions)
            desk.knowledge(store.header).add(episode)
            enrichment.consider(desk, store.header.id, mentions)
        return
    id_, error = origin["reply"], "" if text else _problem(run)
    store.change(Alternative, id_, deadline=0, error=error)
    if text:
        store.change(Alternative, id_, text=prompts.shortened(mask(text)[0], MAX_TEXT_BYTES // 4))
        desk.later(INGEST, store.header.id, alternative=id_)
    about = {"conversationId": store.header.id, "alternativeId": id_, "error": error or None}
    desk.tell("reply_failed" if error else "reply_completed", about)


def parse_entities(answer: str, text: str) -> list[Mention]:
    """Reads the entities in a model's answer, and drops those that `text` does not have.

    Models wrap JSON in prose, give a plain list, or make names up.
    """
    listed: Any = [each.strip(" -*.\"'") for each in re.split("[,\n]", answer)]
    with suppress(ValueError, RecursionError):
        listed, _ = json.JSONDecoder().raw_decode(answer, answer.index("["))
    mentions = []
    for each in listed:
        about = each if isinstance(each, dict) else {"name": each}
        aliases = about["aliases"] if isinstance(about.get("aliases"), list) else []
        names = [one_line(n) for n in (about.get("name"), *aliases[:8]) if isinstance(n, str)]
        names = [name for name in names if 1 < len(name) <= _MAX_NAME_LENGTH]
        if any(name.casefold() in text.casefold() for name in names):
            kind = one_line(str(about.get("kind") or "concept"))[:_MAX_NAME_LENGTH].lower()
            mentions.append(Mention(names[0], kind, "model", names[1:]))
    return mentions[:MAX_MENTIONS]


def _ask_for_entities(desk: Desk, store: ChatStore, alternative: Alternative) -> None:
    text = prompts.shortened(alternative.text, _EXTRACTED_TOKENS)
    origin = {"conversation": store.header.id, "entities": alternative.id}
    with suppress(InputError, NotFoundError):  # the user has no such tool, or it takes no prompt
        tool, question = store.header.extraction_tool_id, {"system": _EXTRACTION, "prompt": text}
        desk.tools.runs.call(tool, question, priority="low", origin=origin)


def _problem(run: Mapping[str, Any]) -> str:
    if error := run["error"]:
        return f"{error['reason']}; {error['suggestedAction']}"
    if run["status"] == "cancelled":
        return "it was cancelled"
    return "the process gave no text; its result must be text, or an object with `text`"
