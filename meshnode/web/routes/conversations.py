"""Conversations, their turns and alternatives, and what has come of them."""

from typing import Annotated, Literal

from fastapi import Query
from pydantic import Field

from meshnode.conversations import Alternative, Chat, Conversations, views
from meshnode.conversations.chat import check_place, parent_of_new_turn
from meshnode.conversations.views import Json
from meshnode.errors import InputError
from meshnode.web import routing
from meshnode.web.calls import Call, Caller, ChangeResult
from meshnode.web.models import Accepted, Input
from meshnode.web.paging import Page, Paging

_ONE = "/conversations/{id}"
_TURN = _ONE + "/turns/{turn}"

router = routing.router("conversations")


class NewConversation(Input):
    title: str
    process_id: str | None = None


class Changes(Input):
    title: str | None = None
    process_id: str | None = None
    extraction_tool_id: str | None = None
    status: Literal["active", "archived"] | None = None
    shared: Literal[True] | None = None


class NewAlternative(Input):
    """A user's has `content`. An agent's has none, and may name its process."""

    content: str | None = None
    process_id: str | None = None


class NewTurn(NewAlternative):
    speaker: Literal["user", "agent"] | None = None
    parent_turn_id: str | None = None
    parent_alternative_id: str | None = None
    regenerate_stale_parent: bool = False


class NewFork(Input):
    title: str | None = None
    copy_active_entities: bool = True


class NewEntity(Input):
    name: str
    summary: str = ""
    kind: str = "concept"
    aliases: list[str] = Field(default_factory=list)


def _all(call: Call) -> Conversations:
    return call.node.conversations.as_user(call.user.name)


def _header(call: Call, chat: Chat) -> Json:
    return views.header(_all(call), chat.header)


def _turns(call: Call, id: str) -> views.Turns:
    return views.Turns(every := _all(call), every.get(id))


def _made(alternative: Alternative) -> ChangeResult:
    """A reply's operation is that of its run."""
    return ChangeResult(views.alternative(alternative), alternative.run_id or None)


@router.post("/conversations")
def create_conversation(call: Caller, body: NewConversation) -> Accepted:
    return call.mutate(
        "conversation.create",
        lambda: _header(call, _all(call).create(body.title, process=body.process_id)),
    )


@router.get("/conversations")
def list_conversations(call: Caller, pager: Paging) -> Page[Json]:
    every, (field, _) = _all(call), pager.order("updatedAt", "createdAt")
    found = every.page(by_start=field == "createdAt", **pager.by_age(field))
    return pager.page((views.header(every, each) for each in found.items), found.total)


@router.get(_ONE)
def get_conversation(call: Caller, id: str) -> Json:
    every = _all(call)
    chat = every.get(id)
    forks = [{"id": h.id, "title": h.title} for h in every.forks(chat.id)]
    return views.header(every, chat.header) | {"forks": forks}


@router.patch(_ONE)
def change_conversation(call: Caller, id: str, body: Changes) -> Accepted:
    """Sharing cannot be undone."""

    def change() -> Json:
        (chat := _all(call).get(id)).update(
            title=body.title,
            process=body.process_id,
            extraction_tool=body.extraction_tool_id,
            archived=None if body.status is None else body.status == "archived",
        )
        return views.header(_all(call), chat.share() if body.shared else chat.header)

    return call.mutate("conversation.update", change)


@router.get(f"{_ONE}/tree")
def get_tree(call: Caller, id: str) -> Json:
    return _turns(call, id).whole()


@router.get(f"{_ONE}/turns")
def list_turns(call: Caller, id: str, pager: Paging) -> Page[Json]:
    """The active path, and after it the turns that used to follow."""
    turns = _turns(call, id)
    shown, order = turns.tree.on_screen(), {"sequence": lambda each: each.depth}
    return pager.cut(shown, order, lambda each: turns.turn(each.turn), descending=False)


@router.post(f"{_ONE}/turns")
def add_turn(call: Caller, id: str, body: NewTurn) -> Accepted:
    """With no parent, it goes at the end of the active path."""

    def add() -> ChangeResult:
        chat = _all(call).get(id)
        if body.speaker not in (None, "agent" if body.content is None else "user"):
            raise InputError("a user's turn has content, and an agent's has none")
        parent = parent_of_new_turn(chat, body.parent_turn_id, body.parent_alternative_id)
        if body.content is None:
            return _made(chat.reply(body.process_id, after=parent))
        return _made(chat.say(body.content, after=parent, refresh=body.regenerate_stale_parent))

    return call.mutate("turn.create", add)


@router.post(f"{_TURN}/alternatives")
def add_alternative(call: Caller, id: str, turn: str, body: NewAlternative) -> Accepted:
    def add() -> ChangeResult:
        chat = _all(call).get(id)
        if body.content is None:
            return _made(chat.regenerate(turn, body.process_id))
        return _made(chat.edit(turn, body.content))

    return call.mutate("alternative.create", add)


@router.post(_TURN + "/alternatives/{alternative}/regenerate")
def regenerate(call: Caller, id: str, turn: str, alternative: str) -> Accepted:
    """Runs this alternative's own process again, for what is now selected before it."""

    def again() -> ChangeResult:
        check_place(chat := _all(call).get(id), turn, alternative)
        return _made(chat.regenerate(alternative))

    return call.mutate("alternative.regenerate", again)


@router.put(_TURN + "/alternatives/{alternative}/activate")
def activate(call: Caller, id: str, turn: str, alternative: str) -> Accepted:
    def select() -> Json:
        check_place(chat := _all(call).get(id), turn, alternative)
        chat.activate(alternative)
        turns = _turns(call, chat.id)
        affected = [turns.turn(each) for each in turns.tree.child_turns(turn)]
        return {"id": alternative, "turn": turns.turn(turn), "affectedTurns": affected}

    return call.mutate("alternative.activate", select)


@router.post(f"{_TURN}/fork")
def fork(call: Caller, id: str, turn: str, body: NewFork | None = None) -> Accepted:
    wish = body or NewFork()

    def start() -> Json:
        chat = _all(call).fork(id, turn, title=wish.title, copy_entities=wish.copy_active_entities)
        return _header(call, chat)

    return call.mutate("conversation.fork", start)


@router.get(f"{_ONE}/working-memory")
def get_working_memory(
    call: Caller,
    id: str,
    at: str | None = None,
    process: str | None = None,
    draft: str | None = None,
) -> Json:
    """Exactly what a reply would be sent: at the tip or the alternative `at`, after any `draft`."""
    return _all(call).get(id).working_memory(at=at, process=process, draft=draft).to_json()


@router.post(f"{_ONE}/compress")
def compress(call: Caller, id: str) -> Accepted:
    return call.mutate(
        "conversation.compress", lambda: ChangeResult(None, _all(call).get(id).compress())
    )


@router.get(f"{_ONE}/summaries")
def list_summaries(call: Caller, id: str, pager: Paging) -> Page[Json]:
    found = _all(call).get(id).summaries()
    return pager.cut(found, {"createdAt": lambda each: each.created_at}, views.summary)


@router.get("/episodes")
def recall(call: Caller, pager: Paging, query: Annotated[str, Query(alias="q")]) -> Page[Json]:
    """Searches the caller's own and the shared conversations."""
    ranked = enumerate(_all(call).recall(query, 100))
    return pager.cut(ranked, {"rank": lambda each: -each[0]}, lambda each: views.episode(each[1]))


@router.get("/entities")
def list_entities(call: Caller, pager: Paging) -> Page[Json]:
    orders = {"mentions": lambda each: each.mentions, "name": lambda each: each.name.casefold()}
    return pager.cut(_all(call).entities(), orders, lambda each: each.to_json())


@router.post("/entities")
def define_entity(call: Caller, body: NewEntity) -> Accepted:
    return call.mutate("entity.define", lambda: _all(call).define(**body.model_dump()))


@router.get("/entities/{name:path}")
def get_entity(call: Caller, name: str) -> Json:
    return _all(call).entity(name)


@router.get("/introspections")
def list_introspections(call: Caller, pager: Paging, archived: bool = False) -> Page[Json]:
    found = _all(call).introspections(archived=archived)
    return pager.cut(found, {"createdAt": lambda each: each.at}, views.episode)
