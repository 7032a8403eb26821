"""`node.conversations`: one user's conversations, and what has come of them."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from meshnode.base.text import clip, describe
from meshnode.conversations import assistants, background, model, store, working_memory
from meshnode.conversations.chat import Chat, active_in, check_text, check_title
from meshnode.conversations.context import Desk
from meshnode.conversations.entities import Entity
from meshnode.conversations.episodes import Episode, Mention, fold
from meshnode.conversations.model import Header
from meshnode.conversations.store import ChatStore
from meshnode.errors import InputError, NotFoundError
from meshnode.feed import notices
from meshnode.log.database import Window
from meshnode.records.labels import Labels
from meshnode.team.users import DEFAULT_USER, User
from meshnode.tools import Item
from meshnode.tools.processes import Process
from meshnode.tools.runner import Runner
from meshnode.workflows import Page, pages

MAX_RECALLED = 100
MAX_ALIASES = 32

_USES = [f"conversation.{each}" for each in ("created", "forked", "turn_created", "selected")]


class Conversations:
    """The conversations that one user may see: their own, and the shared ones."""

    def __init__(self, runner: Runner, user: str = DEFAULT_USER) -> None:
        self._desk = Desk(runner, user)

    def as_user(self, name: str) -> "Conversations":
        """The same, for another user. Whoever can open the node's folder may act as any."""
        return Conversations(self._desk.runner, name)

    def label(self, user_id: str) -> str:
        """The name to show for a conversation's `owner` or an alternative's `author`."""
        return User.parse(user_id).label(self._desk.team)

    def connect(
        self,
        model: str,
        *,
        api: str = "openai",
        url: str | None = None,
        key: str | None = None,
        name: str | None = None,
        budget: int = assistants.DEFAULT_BUDGET,
        shared: bool = False,
    ) -> Item[Process]:
        """Adds a model to reply with, and returns its process.

        It makes the secret, the service, the tool and the process in one write. `budget` is the
        tokens in a prompt, and `shared` lets teammates use it.
        """
        config = {"api": api, "model": model} | ({"baseUrl": url} if url else {})
        tools, name = self._desk.tools, name or model
        with self._desk.log.transaction():
            secret = tools.secrets.create({"name": name, "value": key}).id if key else None
            llm = {"name": name, "type": "llm", "config": config, "secretId": secret}
            service = tools.services.create(llm)
            tool = tools.tools.create({"name": name, "serviceId": service.id, "shared": shared})
            steps = [{"id": "reply", "toolId": tool.id}]
            process = {"name": name, "steps": steps, "tokenBudget": budget, "shared": shared}
            return tools.processes.create(process)

    def create(self, title: str, *, process: str | None = None) -> Chat:
        """Starts a conversation, which is private until it is shared."""
        with self._desk.log.transaction():
            chat = self._add(self._header(title))
            chat.update(process=process)
        return chat

    def get(self, id: str) -> Chat:
        """The conversation with this id, or with an id that starts so. Raises NotFoundError."""
        if store.header(self._desk.records, id) is None and isinstance(id, str) and len(id) >= 4:
            matches = [each.id for each in self.list() if each.id.startswith(id)]
            id = matches[0] if len(matches) == 1 else id
        return Chat(self._desk, self._desk.open(id).header.id)

    def last(self) -> Chat:
        """The conversation that this user last worked on, whatever teammates have done since."""
        log, user = self._desk.log, self._desk.user.name
        uses = [e for kind in _USES for e in notices.read(log, user, kind, limit=1)]
        if uses:
            return self.get(max(uses, key=lambda each: each.at).data["conversationId"])
        return self.get(next((each.id for each in self.list()), "last"))

    def list(self) -> Sequence[Header]:
        """The headers of the user's own and the shared conversations, the last used first."""
        visible = filter(self._desk.may_see, store.headers(self._desk.records))
        return sorted(visible, key=lambda each: (each.stamp or each.created_at, each.id))[::-1]

    def page(
        self, *, limit: int = 20, offset: int = 0, newest_first: bool = True, by_start: bool = False
    ) -> Page[Header]:
        """One page of what `list` gives. With `by_start`, it is sorted by when each was created."""
        order = store.BY_START if by_start else store.BY_USE
        return self._page(order, pages.window(limit, offset, newest_first))

    def forks(self, id: str) -> Sequence[Header]:
        """The headers of the conversations that were forked from this one, the last used first."""
        return self._page(self.get(id).id, Window(pages.MAX_ITEMS)).items

    def _page(self, label: str, window: Window) -> Page[Header]:
        desk, records = self._desk, self._desk.records
        visible = (label, None), (label, desk.user.id)
        with Labels(desk.log, store.HEADERS, partial(store.labels, records)).reading() as lists:
            found = (store.header(records, each.key) for each in lists.page(window, *visible))
            return Page(tuple(filter(None, found)), lists.count(*visible))

    def fork(
        self, id: str, turn: str, *, title: str | None = None, copy_entities: bool = True
    ) -> Chat:
        """Starts a private conversation from a turn of another.

        It takes that turn along if it is a reply, and no other. With `copy_entities` it also takes
        the entities that were active there.
        """
        desk = self._desk
        parent = self.get(id)
        origin, source = active_in(parent.tree(), turn), desk.open(parent.id)
        turns = working_memory.stretch(source, origin.id).turns or [origin]
        names = working_memory.active_entities(source, desk.knowledge(source.header), turns)
        header = replace(
            self._header(clip(f"Fork of {source.header.title}", 200) if title is None else title),
            process_id=source.header.process_id,
            parent_id=parent.id,
            origin_turn=turn,
            entities=tuple(names) if copy_entities else (),
        )
        with desk.log.transaction():
            chat = self._add(header)
            if origin.speaker == "agent" and origin.text:
                first = model.turn_after(chat.id, "", "agent")
                reference = replace(
                    origin, id=model.new_id(1), turn=first, parent="", is_reference=True
                )
                desk.open(chat.id).add(reference)
                chat.activate(reference.id)
        return chat

    def recall(self, query: str, limit: int = 10) -> Sequence[Episode]:
        """Searches the user's own and the shared conversations, by meaning too if that is on."""
        if type(limit) is not int or not 0 < limit <= MAX_RECALLED:
            raise InputError(f"limit must be from 1 to {MAX_RECALLED}, not {describe(limit)}")
        return self._desk.knowledge().recall(query, limit)

    def entities(self) -> Sequence[Entity]:
        """The entities that the user's conversations mention, the most mentioned first."""
        return self._desk.knowledge().entities()

    def entity(self, name: str) -> dict[str, Any]:
        """An entity as JSON, with its sources, what users wrote of it, and its last enrichment."""
        knowledge = self._desk.knowledge()
        if (found := knowledge.entity(name)) is None:
            raise NotFoundError(f"none of your conversations mentions {describe(name)}")
        last = {each.source: each for each in knowledge.described(name)}
        summary, enriched = last.get("entity"), last.get("enrichment")
        enrichment = enriched and {"text": enriched.text, **enriched.details}
        return found.to_json() | {"summary": summary and summary.text, "enrichment": enrichment}

    def define(
        self, name: str, *, summary: str = "", kind: str = "concept", aliases: Iterable[str] = ()
    ) -> dict[str, Any]:
        """Makes an entity known, for this user. Any that an alias names becomes one with it."""
        name, others = check_title(name), [check_title(each) for each in aliases]
        if len(others) > MAX_ALIASES:
            raise InputError(f"an entity has at most {MAX_ALIASES} aliases")
        mention = Mention(name, check_title(kind), "user", others)
        text = summary and check_text(summary)
        episode = Episode("entity", f"entity/{fold(name)}", "", text, [mention])
        self._desk.knowledge().add(episode)
        return self.entity(name)

    def introspections(self, *, archived: bool = False) -> Sequence[Episode]:
        """The newest ten notes on what this user cares about, newest first.

        With `archived`, the older ones instead.
        """
        every = self._desk.knowledge().newest("introspection", -1)
        return every[working_memory.CAROUSEL :] if archived else every[: working_memory.CAROUSEL]

    def catch_up(self) -> None:
        """Does the work that follows turns, such as episodes and summaries, if no daemon runs."""
        background.work_here(self._desk.runner)

    def _header(self, title: str) -> Header:
        desk = self._desk
        return Header(os.urandom(8).hex(), check_title(title), desk.user.id, desk.log.clock())

    def _add(self, header: Header) -> Chat:
        desk = self._desk
        ChatStore(desk.records, header).add_header()
        about = {"conversationId": header.id, "parentConversationId": header.parent_id or None}
        desk.tell("forked" if header.parent_id else "created", about)
        return Chat(desk, header.id)
