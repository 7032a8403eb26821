"""One conversation, as one user works on it. Every change is durable when it returns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from meshnode.base import times
from meshnode.base.secrets import mask
from meshnode.base.text import describe, one_line
from meshnode.conversations import assistants, model, working_memory
from meshnode.conversations.context import Desk
from meshnode.conversations.model import COMPRESS, INGEST, Alternative, Header, Summary
from meshnode.conversations.prompts import Audience, WorkingMemory
from meshnode.conversations.store import ChatStore
from meshnode.conversations.tree import Tree
from meshnode.errors import ConflictError, ForbiddenError, InputError, MeshnodeError, NotFoundError
from meshnode.log.events import encode_payload
from meshnode.records.build_event import checked

MAX_TEXT_BYTES = 200_000
MAX_TITLE_LENGTH = 200


class Chat:
    """One conversation, as one user works on it. `model.py` defines turns and alternatives."""

    def __init__(self, desk: Desk, id: str) -> None:
        self._desk = desk
        self._clock = desk.log.clock
        self.id = id

    @property
    def header(self) -> Header:
        """The conversation's title, owner and settings, as they are now."""
        return self._desk.open(self.id).header

    def tree(self) -> Tree:
        """A snapshot of all its turns and alternatives, and of the path that is selected."""
        with self._desk.log.reading(*self._desk.log.projections):
            return self._desk.open(self.id).tree(self._clock())

    def alternative(self, id: str) -> Alternative:
        """The alternative with this id. Raises NotFoundError if there is none."""
        return _required(self._desk.open(self.id), id)

    def summaries(self) -> Sequence[Summary]:
        """The summaries of every branch, the deepest first."""
        return list(self._desk.open(self.id).upward(Summary))

    def episode_ids(self) -> dict[str, str]:
        """The id of each alternative's and summary's episode, for those that have one yet."""
        return self._desk.knowledge().ids(self.id)

    def working_memory(
        self, *, at: str | None = None, process: str | None = None, draft: str | None = None
    ) -> WorkingMemory:
        """What a reply to the alternative `at` would be sent, or one to a `draft` after it."""
        store = self._desk.open(self.id)
        parent = self._parent(store, at)
        drafted = None if draft is None else self._draft(store, parent, "user", check_text(draft))
        audience = assistants.audience_for(self._desk.tools, store.header, process)
        return self._memory(store, parent, audience, drafted)

    def say(self, text: str, *, after: str | None = None, refresh: bool = False) -> Alternative:
        """Adds a user's turn at the tip, or after that alternative.

        With `refresh`, a stale reply that it would follow is regenerated first.
        """
        with self._changing() as store:
            parent = self._parent(store, after)
            if refresh and parent and self.tree().status(_required(store, parent)) == "stale":
                parent, store = self.regenerate(parent).id, self._desk.open(self.id)
            return self._add(store, self._draft(store, parent, "user", check_text(text)))

    def reply(self, process: str | None = None, *, after: str | None = None) -> Alternative:
        """Starts an agent's turn, at the tip or `after` an alternative. `wait` gives its text.

        Its process becomes the default for the next reply.
        """
        store = self._desk.open(self.id)
        return self._generate(store, self._parent(store, after), process, is_hinted=True)

    def edit(self, turn: str, text: str) -> Alternative:
        """Adds an alternative to a user's turn. What followed the old one stays."""
        with self._changing() as store:
            active, parent = _place_of(self.tree(), turn, "user")
            draft = self._draft(store, parent, "user", check_text(text))
            return self._add(store, replace(draft, turn=active.turn))

    def regenerate(self, id: str, process: str | None = None) -> Alternative:
        """Adds an alternative to an agent's turn, for what is now selected before it.

        `id` is the turn or one of its alternatives, whose process runs unless another is named.
        """
        tree = self.tree()
        named = tree.alternatives.get(id)
        active, parent = _place_of(tree, named.turn if named else id, "agent")
        chosen = process or (named or active).process_id
        store = self._desk.open(self.id)
        return self._generate(store, parent, chosen, active.turn, is_hinted=process is not None)

    def activate(self, id: str) -> Alternative:
        """Selects an alternative, and with it each one that it follows."""
        with self._changing() as store:
            alternative = replace(_required(store, id), stamp=self._stamp(store))
            store.change(Alternative, id, stamp=alternative.stamp)
            store.change_header(focus=id, stamp=alternative.stamp)
            self._tell("selected", alternative)
            return alternative

    def wait(self, id: str, timeout: float | None = None) -> Alternative:
        """Blocks until a reply has come, and raises if it failed. It needs no daemon."""
        for _ in self._desk.runner.working(timeout):
            if not (found := self.alternative(id)).is_generating(self._clock()):
                break
        else:
            raise MeshnodeError(f"the reply {id} is still generating")
        if problem := found.problem(self._clock()):
            raise MeshnodeError(f"the reply failed: {problem}")
        return found

    def needs_daemon(self, id: str) -> bool:
        """Whether a reply must wait for `meshnode up` here, as its model is on another node."""
        desk, found = self._desk, self.alternative(id)
        return bool(found.run_id) and assistants.is_out_of_reach(
            desk, desk.tools.processes.get(found.process_id).draft
        )

    def cancel(self, id: str) -> None:
        """Stops a reply that this user started here, unless it has come."""
        with self._desk.changing(self.id) as store:
            if (found := _required(store, id)).deadline:
                self._desk.tools.runs.cancel(found.run_id)

    def compress(self) -> str:
        """Starts to summarise all but the path's last five turns. Returns the operation's id."""
        with self._changing() as store:
            return self._desk.later(COMPRESS, self.id, tip=store.tip(self._clock()), is_forced=True)

    def update(
        self,
        *,
        title: str | None = None,
        process: str | None = None,
        extraction_tool: str | None = None,
        archived: bool | None = None,
    ) -> Header:
        """Changes the settings that are given. An empty `process` or `extraction_tool` removes it.

        Anyone who sees the conversation may change its process, and only its owner the rest.
        """
        tools = self._desk.tools
        with self._desk.changing(self.id) as store:
            if (title, extraction_tool, archived) != (None, None, None):
                self._require_owner(store.header, "change")
            if extraction_tool and tools.tools.get(extraction_tool).draft.type != "llm":
                raise InputError("extraction takes a tool whose service is an LLM")
            changes = {
                "title": None if title is None else check_title(title),
                "process_id": process and assistants.process_for(tools, store.header, process).id,
                "extraction_tool_id": extraction_tool,
                "is_archived": archived,
            }
            if given := {name: value for name, value in changes.items() if value is not None}:
                store.change_header(**given)
                self._tell("updated")
        return self.header

    def share(self) -> Header:
        """Gives every branch to the whole team, for good."""
        with self._desk.log.database.writing():
            store = self._desk.open(self.id)
            self._require_owner(store.header, "share")
            if not store.header.is_shared:
                store.share()
                self._desk.later(INGEST, self.id)
                self._tell("shared")
        return self.header

    def _generate(
        self, store: ChatStore, parent: str, process: str | None, turn: str = "", *, is_hinted: bool
    ) -> Alternative:
        """Starts a reply's run. It gathers the prompt before the write, which others wait for."""
        tools = self._desk.tools
        chosen = assistants.process_for(tools, store.header, process)
        memory = self._memory(store, parent, assistants.audience_of(tools, chosen))
        if not memory.messages:
            raise InputError("there is nothing to reply to yet; say something first")
        with self._changing() as store:
            draft = self._draft(store, parent, "agent")
            origin = {"conversation": self.id, "reply": draft.id}
            prompt = {"system": memory.system, "messages": memory.messages}
            run = tools.runs.start(chosen.id, prompt, priority="high", origin=origin)
            deadline = draft.created_at + assistants.longest_time(chosen.draft)
            made = {"process_id": chosen.id, "run_id": run["id"], "deadline": deadline}
            hint = {"process_id": chosen.id} if is_hinted else {}
            return self._add(store, replace(draft, turn=turn or draft.turn, **made), **hint)

    def _memory(
        self, store: ChatStore, tip: str, audience: Audience, draft: Alternative | None = None
    ) -> WorkingMemory:
        knowledge = self._desk.knowledge(store.header)
        return working_memory.assemble(
            store, knowledge, working_memory.stretch(store, tip), audience, draft
        )

    def _parent(self, store: ChatStore, id: str | None) -> str:
        return store.tip(self._clock()) if id is None else _required(store, id).id

    def _draft(self, store: ChatStore, parent: str, speaker: str, text: str = "") -> Alternative:
        turn = model.turn_after(self.id, parent, speaker)
        about = (model.new_id(model.depth_of(turn)), turn, parent, speaker, self._desk.user.id)
        return Alternative(*about, self._clock(), self._stamp(store), text)

    def _add(self, store: ChatStore, alternative: Alternative, **header: object) -> Alternative:
        store.add(alternative)
        store.change_header(focus=alternative.id, stamp=alternative.stamp, **header)
        if alternative.text:
            self._desk.later(INGEST, self.id, alternative=alternative.id)
        self._tell("turn_created", alternative)
        return alternative

    def _stamp(self, store: ChatStore) -> int:
        """The time for a new selection: later than the one it replaces, whatever the clocks say."""
        return min(max(self._clock(), store.header.stamp + 1), times.LATEST - 1)

    @contextmanager
    def _changing(self) -> Iterator[ChatStore]:
        """A write transaction on the conversation, which must not be archived."""
        with self._desk.changing(self.id) as store:
            if store.header.is_archived:
                raise ConflictError("the conversation is archived; restore it, or fork it")
            yield store

    def _require_owner(self, header: Header, action: str) -> None:
        if header.owner != self._desk.user.id:
            raise ForbiddenError(f"only its owner may {action} the conversation {self.id}")

    def _tell(self, what: str, alternative: Alternative | None = None) -> None:
        about = {"turnId": alternative.turn, "alternativeId": alternative.id} if alternative else {}
        self._desk.tell(what, {"conversationId": self.id, **about})


def check_text(text: object) -> str:
    """Returns a turn's text, stripped and masked. Raises InputError if it is empty or too long."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"a turn is some text, not {describe(text)}")
    if len(text) > MAX_TEXT_BYTES or len(encode_payload(text)) > MAX_TEXT_BYTES:
        raise InputError(f"a turn takes at most {MAX_TEXT_BYTES:,} bytes; shorten it")
    return mask(text.strip())[0]


def check_title(title: object) -> str:
    """Returns a title on one line, masked. Raises InputError if it is empty or too long."""
    if not isinstance(checked(title), str) or not 0 < len(str(title).strip()) <= MAX_TITLE_LENGTH:
        raise InputError(f"a title has 1 to {MAX_TITLE_LENGTH} characters, not {describe(title)}")
    return mask(one_line(str(title)))[0]


def active_in(tree: Tree, turn: str) -> Alternative:
    """A turn's active alternative. Raises NotFoundError if there is no such turn."""
    if turn not in tree.turns:
        raise NotFoundError(f"this conversation has no turn {describe(turn)}")
    return tree.active[turn]


def check_place(chat: Chat, turn: str | None, alternative: str) -> None:
    """Raises NotFoundError unless the alternative is there, and is of `turn` if that is given."""
    if turn not in (None, chat.alternative(alternative).turn):
        raise NotFoundError(f"the turn {describe(turn)} has no alternative {alternative}")


def parent_of_new_turn(chat: Chat, turn: str | None, alternative: str | None) -> str | None:
    """The alternative that is named, or else the turn's active one. None stands for the tip."""
    try:
        if alternative is None:
            return None if turn is None else active_in(chat.tree(), turn).id
        check_place(chat, turn, alternative)
    except NotFoundError as error:
        raise InputError(f"the parent is not here: {error}") from None
    return alternative


def _required(store: ChatStore, id: str) -> Alternative:
    if (found := store.get(Alternative, id)) is None:
        raise NotFoundError(f"this conversation has no alternative {describe(id)}")
    return found


def _place_of(tree: Tree, turn: str, speaker: str) -> tuple[Alternative, str]:
    """A turn's active alternative, and the one that a new one there would follow."""
    active, above = active_in(tree, turn), tree.parent_turn(turn)
    if active.is_reference:
        raise InputError("that turn is a reference to another conversation, and cannot change")
    if active.speaker != speaker:
        advice = "edit it" if active.speaker == "user" else "regenerate it"
        raise InputError(f"turn {turn} is the {active.speaker}'s; {advice} instead")
    return active, above and tree.active[above].id
