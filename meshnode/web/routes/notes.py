"""Writing, reviewing and confirming notes. States are judged in the daemon's work tree."""

from typing import Annotated

from pydantic import Field, WithJsonSchema

from meshnode import memory
from meshnode.memory.notes import STATES
from meshnode.memory.vocabulary import Relation
from meshnode.web import routing
from meshnode.web.calls import Caller
from meshnode.web.models import Accepted, Input, Model, fields_of
from meshnode.web.paging import Page, Paging
from meshnode.web.routes.memory import KindName

StateName = Annotated[str, WithJsonSchema({"type": "string", "enum": list(STATES)})]

router = routing.router("memory")


@fields_of(memory.Note)
class Note(Model):
    """A note or a decision, with its state."""


class Decision(Input):
    """`subject` is a file, folder, glob, symbol or concept. `replaces` has ids of notes."""

    text: str
    subject: str
    replaces: str | list[str] | None = None
    target: str | None = None
    subject_kind: KindName | None = None
    confidence: float | None = None
    private: bool = False


class Learning(Decision):
    """As a decision, with a relation if that is not `learned`."""

    relation: Relation | None = None
    target_kind: KindName | None = None


class Confirmation(Input):
    ids: list[str] = Field(min_length=1)


@router.post("/learn")
def learn(call: Caller, note: Learning) -> Accepted:
    """Writes a note. The result says what it was attached to, and whether it reaches the team."""
    return call.mutate("memory.learn", lambda: _save(call, note, decision=False))


@router.post("/decide")
def decide(call: Caller, note: Decision) -> Accepted:
    """Writes a decision. The result is as for a note."""
    return call.mutate("memory.decide", lambda: _save(call, note, decision=True))


def _save(call: Caller, note: Decision, decision: bool) -> dict[str, object]:
    saved = call.node.memory.save_note(**dict(note), decision=decision)
    sharing = call.node.sharing().of_write(private=note.private)
    return saved.to_json() | {"sharing": sharing.to_json()}


@router.post("/confirm")
def confirm(call: Caller, given: Confirmation) -> Accepted:
    """Says that notes hold for the code as it is now."""

    def change() -> object:
        return {"notes": [each.to_json() for each in call.node.memory.confirm(*given.ids)]}

    return call.mutate("memory.confirm", change)


@router.get("/notes")
def list_notes(
    call: Caller,
    pager: Paging,
    subject: str | None = None,
    author: str | None = None,
    since: str | None = None,
    state: StateName | None = None,
    all: bool = False,
) -> Page[Note]:
    """Newest first. Those that are gone, replaced or forgotten need that `state`, or `all`."""
    pager.order("at")
    found = call.node.memory.notes(subject, author, since, state, all=all)
    return pager.page(found[pager.offset :][: pager.limit], len(found))
