"""Mail: the boards, and the node's inbox, which all its users share."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import Field

from meshnode.mail.api import MAX_READ, parse_ttl
from meshnode.web import routing
from meshnode.web.calls import Caller
from meshnode.web.models import Accepted, Input, Model
from meshnode.web.paging import Page, Pager, Paging

router = routing.router("mail")


class Board(Model):
    name: str
    messages: int


class Mail(Model):
    id: str
    sender: Annotated[str, Field(alias="from")]
    text: str
    board: str | None
    at: datetime
    expires: datetime | None
    read: bool
    event: str


class Letter(Input):
    text: str
    ttl: Annotated[str | None, Field(examples=["1h"])] = None

    @property
    def lifetime(self) -> Any:
        return None if self.ttl is None else parse_ttl(self.ttl)


@router.get("/mail/boards")
def list_boards(call: Caller, pager: Paging) -> Page[Board]:
    boards = (Board(name=name, messages=n) for name, n in call.node.mail.boards().items())
    keys = {"name": lambda each: each.name, "messages": lambda each: each.messages}
    return pager.cut(boards, keys, descending=False)


@router.get("/mail/boards/{board}")
def read_board(call: Caller, pager: Paging, board: str, unread: bool = False) -> Page[Mail]:
    """Newest first. It marks nothing as read."""
    return _read(call, pager, board, unread)


@router.post("/mail/boards/{board}")
def post_on_board(call: Caller, board: str, letter: Letter) -> Accepted:
    post = call.node.mail.post
    return call.mutate("mail.post", lambda: {"id": post(board, letter.text, ttl=letter.lifetime)})


@router.get("/mail/inbox")
def read_inbox(call: Caller, pager: Paging, unread: bool = False) -> Page[Mail]:
    """Newest first. It marks nothing as read."""
    return _read(call, pager, None, unread)


@router.post("/mail/members/{member}")
def send_to_member(call: Caller, member: str, letter: Letter) -> Accepted:
    """Only that member's node can read it."""
    send = call.node.mail.send
    return call.mutate("mail.send", lambda: {"id": send(member, letter.text, ttl=letter.lifetime)})


def _read(call: Caller, pager: Pager, board: str | None, unread: bool) -> Page[Mail]:
    messages = call.node.mail.read(board, unread=unread, limit=MAX_READ, mark=False)
    return pager.cut(messages, {"at": lambda each: each.at}, lambda each: each.to_json())
