"""Compresses a path until it is within its budget. The turns themselves are never touched.

To compress is to write a summary of a *window*, some turns or some earlier summaries, which then
stands in for them in prompts. `summaries.py` chooses the window.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from meshnode.conversations import assistants, ingestion, model, prompts, summaries, working_memory
from meshnode.conversations.context import Desk
from meshnode.conversations.model import INTROSPECT, Alternative, Stretch, Summary
from meshnode.conversations.prompts import Audience
from meshnode.conversations.store import ChatStore
from meshnode.conversations.summaries import Window
from meshnode.feed import notices
from meshnode.local import metrics

COMPRESSED = "conversation.compressed"
COMPRESSIONS_AN_INTROSPECTION = 5

_INSTRUCTION = (
    "Summarize this part of a conversation in at most {words} words. Keep its decisions, facts,"
    " names and open questions."
)


def compress(desk: Desk, conversation: str, given: Mapping[str, Any]) -> dict[str, object]:
    """Summarises windows of the selected path, or of the one to `tip`, while any is due."""
    made = 0
    store = desk.open(conversation)
    tip = given.get("tip") or store.tip(desk.log.clock())
    audience = assistants.audience_for(desk.tools, store.header)
    path = working_memory.stretch(store, tip, None)
    while window := _due(desk, store, path, audience, bool(given.get("is_forced"))):
        path = _compress(desk, conversation, path, window, audience.budget)
        made += 1
    return {"compressions": made}


def _due(
    desk: Desk, store: ChatStore, path: Stretch, audience: Audience, is_forced: bool
) -> Window:
    """The window to summarise next, if any.

    Knowledge is slow to gather, so that is done only if its size would decide.
    """
    budget = audience.budget
    recent = path._replace(turns=path.turns[-prompts.MAX_TURNS :])
    least = prompts.assemble(budget, recent.turns, recent.summaries, [], []).wanted_tokens / budget
    most = least + prompts.KNOWLEDGE_SHARE + prompts.INTROSPECTION_SHARE
    window = partial(summaries.next_window, path, is_forced=is_forced)
    if window(least) == window(most):
        return window(least)
    knowledge = desk.knowledge(store.header)
    memory = working_memory.assemble(store, knowledge, recent, audience, searches=False)
    return window(memory.wanted_tokens / budget)


def _compress(desk: Desk, conversation: str, path: Stretch, window: Window, budget: int) -> Stretch:
    """Writes and stores one window's summary, and returns the path with that in its place."""
    started, header = time.monotonic(), desk.open(conversation).header
    texts = [each.text for each in window if each.text]
    source, size = "\n".join(texts), sum(map(prompts.tokens, texts))
    limit = summaries.target_tokens(size, budget)
    script = prompts.shortened("\n".join(_line(each) for each in window if each.text), 2 * budget)
    instruction = _INSTRUCTION.format(words=limit * 2 // 3)
    written = assistants.ask(desk, header, instruction, script, limit, is_private=False)
    text = written or summaries.extract(texts, limit) or "(nothing was said)"
    similarity = desk.knowledge(header).similarity(source, text)
    if similarity is None:
        similarity = summaries.word_similarity(source, text)
    summary, after = _place(path, window, text, desk.log.clock())
    method = "model" if written else "extractive"
    summary = replace(summary, method=method, source_tokens=size, similarity=round(similarity, 3))
    figures = {
        "compression_ratio": summaries.ratio(summary),
        "compression_time_ms": (time.monotonic() - started) * 1000,
        "information_loss_score": summary.similarity,
    }
    with desk.changing(conversation) as store:
        store.add(summary)
        ingestion.add_episode(desk, store, summary)
        user, now = desk.user.name, desk.log.clock()
        values = [metrics.Value(name, conversation, user, now, v) for name, v in figures.items()]
        metrics.add(desk.log, values)
        about = {"conversationId": conversation, "summaryId": summary.id, "level": summary.level}
        notices.add(desk.log, user, COMPRESSED, about)
        if notices.count(desk.log, user, COMPRESSED) % COMPRESSIONS_AN_INTROSPECTION == 0:
            desk.later(INTROSPECT, conversation)
    return after


def _line(part: Alternative | Summary) -> str:
    return part.text if isinstance(part, Summary) else f"{part.speaker}: {part.text}"


def _place(path: Stretch, window: Window, text: str, now: int) -> tuple[Summary, Stretch]:
    """The summary of a window, and the path once that has taken the window's place."""
    first, last = window[0], window[-1]
    cover, turns = list(path.summaries), path.turns
    if isinstance(first, Summary) and isinstance(last, Summary):
        anchor = max((each.anchor for each in cover), key=model.depth_of)
        level, span, index = first.level + 1, (first.first, last.last), cover.index(first)
        del cover[index : index + len(window)]
    else:
        anchor, turns = last.id, turns[len(window) :]
        level, span, index = 1, (model.depth_of(first.id), model.depth_of(anchor)), len(cover)
    id_ = model.new_id(model.depth_of(anchor))
    ids = [each.id for each in cover]
    ids.insert(index, id_)
    sources = tuple(each.id for each in window)
    number = path.number + 1
    summary = Summary(id_, anchor, level, text, "", *span, sources, tuple(ids), number, now)
    cover.insert(index, summary)
    return summary, Stretch(turns, cover, number)
