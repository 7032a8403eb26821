"""`node.mail`: posting to boards, sending to members, and reading both."""

import json
import re
import sqlite3
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import count
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from meshnode.base import times
from meshnode.base.hashes import sha256
from meshnode.base.text import clip, describe, one_line, quoted
from meshnode.errors import ConflictError, InputError, MembershipError, NotFoundError, StorageError
from meshnode.log import entries
from meshnode.log.events import encode_payload, new_event
from meshnode.mail import tables
from meshnode.mail.tables import FOREVER, MAX_BEATS, POSTED, PROJECTION, SENT, Lifetime
from meshnode.records import tables as records
from meshnode.team import Role
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

if TYPE_CHECKING:
    from meshnode.records import Records

MAX_TEXT_BYTES = 256 << 10
MAX_READ = 10_000

Ttl = timedelta | Literal["forever"] | None

_POLICIES = f"{records.RESERVED}mail"
_MESH_POLICY = "*"
_NAME = re.compile(r"\w[\w.-]{0,63}")
_SELECT = """
    SELECT position, id, private, mailbox, expires, read_mail.event NOTNULL FROM mail_messages
    LEFT JOIN read_mail USING (event) LEFT JOIN counted_mail USING (event)
"""
_ALIVE = "expires > :now AND coalesce(last_beat >= :beat, true)"


class Message(NamedTuple):
    """A post on a board, or a private message in this node's inbox."""

    id: str
    board: str | None  # None in the inbox
    sender: str
    text: str
    at: datetime
    expires: datetime | None
    was_read: bool
    event: str

    def to_json(self) -> dict[str, object]:
        """Returns the message as the command line and the HTTP API give it."""
        moments = {"at": self.at, "expires": self.expires}
        return {"id": self.id, "from": self.sender, "text": self.text, "board": self.board} | {
            **{k: v and times.format_time(times.from_datetime(v)) for k, v in moments.items()},
            "read": self.was_read,
            "event": self.event,
        }


class Mail:
    """`node.mail`: boards that all members read, and private messages to one."""

    def __init__(
        self,
        team: Team,
        reserved: Callable[[], "Records"],
        last_beat: Callable[[sqlite3.Connection], int],
    ) -> None:
        self._team = team
        self._log = team.log
        self._reserved = reserved
        self._last_beat = last_beat

    def post(
        self,
        board: str,
        text: str,
        *,
        ttl: timedelta | None = None,
        beats: int | None = None,
        id: str | None = None,
    ) -> str:
        """Posts on a board, and returns the message's id.

        It lives for `ttl`, or for a number of `beats`. Given an `id`, a repeat does nothing.
        """
        from meshnode.base.secrets import mask

        masked, _ = mask(_text(text))
        return self._write(POSTED, _board(board), masked, masked, _lifetime(ttl, beats, False), id)

    def send(
        self,
        member: str,
        text: str,
        *,
        ttl: Ttl = None,
        beats: int | None = None,
        id: str | None = None,
    ) -> str:
        """Sends a message that only `member` can read, and returns its id.

        Other nodes carry it while that member is away. The options are those of `post`.
        """
        from meshnode.mail import sealing

        recipient = self._team.named(member)
        if recipient.revoked or recipient.role is Role.EPHEMERAL:
            why = "has been revoked" if recipient.revoked else "is an ephemeral token"
            raise MembershipError(f"{recipient.name} {why}, and has no inbox")
        body = sealing.seal(_text(text), recipient.encryption_key, self._team.node)
        return self._write(SENT, recipient.id, text, body, _lifetime(ttl, beats, True), id)

    def _write(
        self, kind: str, mailbox: str, text: str, body: str, wanted: Lifetime, id: str | None
    ) -> str:
        # Only this node can make the signature, so the digest gives a private text away to no one.
        proof = self._team.keys.sign(b"meshnode mail\0" + encode_payload([kind, mailbox, text]))
        envelope = {"by": self._team.node.hex(), "digest": sha256(proof).hexdigest()[:16]}
        with self._log.database.writing(), self._log.reading(PROJECTION, records.PROJECTION) as db:
            chosen, is_new = _choose_id(db, mailbox, id, **envelope)
            if is_new:
                board, mesh = (_policy(db, key) for key in (mailbox, _MESH_POLICY))
                span, beats = tables.resolve(wanted, board, mesh, is_private=kind == SENT)
                now = self._log.clock()
                lifetime = {"expires": min(now + (span or 0), FOREVER), "beats": beats}
                payload = encode_payload({**envelope, **lifetime, "id": chosen, "body": body})
                self._log.append([new_event(kind, now, payload, subject=mailbox)])
        return chosen

    def set_lifetime(
        self, board: str | None, ttl: timedelta | None = None, *, beats: int | None = None
    ) -> None:
        """Sets the default lifetime of later posts, mesh-wide: on one board, or with None all."""
        key = _MESH_POLICY if board is None else _board(board)
        self._reserved().put(_POLICIES, key, _lifetime(ttl, beats, False)._asdict())

    def read(
        self,
        board: str | None = None,
        *,
        unread: bool = False,
        limit: int = 100,
        mark: bool = True,
        at: datetime | None = None,
    ) -> Sequence[Message]:
        """Returns the last messages of a board, or of this node's inbox, oldest first.

        It marks them as read, unless `mark` is False.
        """
        mailbox = self._team.node.hex() if board is None else _board(board)
        where = "private = :private AND mailbox = :mailbox"
        messages = self._select(where, unread, limit, at, private=board is None, mailbox=mailbox)
        if mark and (new := [(bytes.fromhex(m.event),) for m in messages if not m.was_read]):
            # If the node cannot be written, the messages are shown and stay unread.
            with suppress(StorageError), self._log.database.writing(patience=5) as db:
                db.executemany("INSERT OR IGNORE INTO read_mail VALUES (?)", new)
        return messages

    def unread(self, limit: int = 100) -> Sequence[Message]:
        """Returns the unread messages of the inbox, and others' unread posts. It marks nothing."""
        where = "iif(private, mailbox = :node, sender != :node)"
        return self._select(where, True, limit, None, node=self._team.node.hex())

    def get(self, event_id: str) -> Message:
        """Returns a message by the id of its event, which ends the target of a mail signal."""
        with self._log.reading(PROJECTION) as db:
            position = entries.find(db, event_id).position
            rows = db.execute(f"{_SELECT} WHERE position = ?", (position,)).fetchall()
        for message in self._messages(rows):
            return message
        raise NotFoundError(f"event {event_id} is no message that this node can read")

    def boards(self) -> dict[str, int]:
        """Returns how many messages each board has."""
        query = (
            f"SELECT mailbox, count(*) FROM ({_SELECT} WHERE NOT private AND {_ALIVE}) GROUP BY 1"
        )
        with self._log.reading(PROJECTION) as db:
            return dict(db.execute(query, {"now": self._log.clock(), "beat": self._last_beat(db)}))

    def _select(
        self, where: str, unread: bool, limit: int, at: datetime | None, **values: object
    ) -> list[Message]:
        if type(limit) is not int or not 0 <= limit <= MAX_READ:
            raise InputError(f"limit must be from 0 to {MAX_READ:,}, not {describe(limit)}")
        query = f"""
            {_SELECT} WHERE {where} AND {_ALIVE} {"AND read_mail.event IS NULL" if unread else ""}
            ORDER BY at DESC, event DESC LIMIT :limit
        """
        now = self._log.clock() if at is None else times.from_datetime(at)
        with self._log.reading(PROJECTION) as db:
            values |= {"now": now, "beat": self._last_beat(db), "limit": limit}
            rows = db.execute(query, values).fetchall()
        return self._messages(rows[::-1])

    def _messages(self, rows: Sequence[Any]) -> list[Message]:
        names, positions = self._team.names(), [row[0] for row in rows]
        with self._log.reading() as db:
            events, carriers = entries.at_positions(db, positions), entries.carriers(db, positions)
        messages = []
        for position, id_, is_private, mailbox, expires, was_read in rows:
            event = events[position]
            _, key = carriers.get(position, (0, self._log.signer.public_key))
            text = event.payload and json.loads(event.payload)["body"]
            if text and is_private:
                from meshnode.mail import sealing

                text = sealing.unseal(text, self._team.keys.encryption, node_id(key))
            if text:
                ends = None if expires == FOREVER else times.to_datetime(expires)
                about = (id_, None if is_private else mailbox, names.get(key, key.hex()[:12]), text)
                at = times.to_datetime(event.at)
                messages.append(Message(*about, at, ends, bool(was_read), event.id.hex()))
        return messages


def as_line(message: Message, now: datetime, length: int) -> str:
    """Formats a message as an item of a list, safe to show: its text is quoted and attributed."""
    return f"- {quoted(clip(message.text, length))} ({credit(message, now)})"


def credit(message: Message, now: datetime) -> str:
    """Says who sent a message, where, and how long ago."""
    where = f"on {one_line(message.board)}" if message.board else "to you"
    age = times.format_age(times.from_datetime(now) - times.from_datetime(message.at))
    return f"{one_line(message.sender)} {where}, {age}"


def parse_ttl(text: str) -> Any:
    """Reads a `Ttl`: a duration such as `1h`, or `forever`."""
    is_forever = text.strip().lower() == "forever"
    return "forever" if is_forever else timedelta(microseconds=times.parse_duration(text))


def _choose_id(
    db: sqlite3.Connection, mailbox: str, given: str | None, by: str, digest: str
) -> tuple[str, bool]:
    """Returns a message's id, and whether it is new. By default it comes from the digest."""

    def holder(id_: str) -> Any:
        query = "SELECT digest FROM mail_messages WHERE id = ? AND mailbox = ? AND sender = ?"
        return db.execute(query, (id_, mailbox, by)).fetchone()

    if given is None:
        candidates = (f"{digest[:12]}-{n}" if n > 1 else digest[:12] for n in count(1))
        return next(each for each in candidates if not holder(each)), True
    if not isinstance(given, str) or not _NAME.fullmatch(given):
        raise InputError(
            f"a message's id has up to 64 letters, digits and _.-, not {describe(given)}"
        )
    if (held := holder(given)) not in (None, (digest,)):
        raise ConflictError(f"another message has the id {given}; choose a new one")
    return given, held is None


def _policy(db: sqlite3.Connection, key: str) -> Lifetime:
    fields = records.shared_fields(db, _POLICIES, key)
    span, beats = (fields.get(name) for name in Lifetime._fields)
    return Lifetime(
        span if type(span) is int and span > 0 else None,
        beats if type(beats) is int and 0 < beats <= MAX_BEATS else None,
    )


def _lifetime(ttl: Ttl, beats: int | None, is_private: bool) -> Lifetime:
    if beats is not None and (type(beats) is not int or not 0 < beats <= MAX_BEATS):
        raise InputError(f"beats must be from 1 to {MAX_BEATS:,}, not {describe(beats)}")
    if ttl == "forever" and not is_private:
        raise InputError("only private mail lasts forever; give the post a duration")
    return Lifetime(
        FOREVER if ttl == "forever" else None if ttl is None else times.span(ttl), beats
    )


def _board(name: object) -> str:
    folded = unicodedata.normalize("NFC", name.strip().lower()) if isinstance(name, str) else ""
    if not _NAME.fullmatch(folded):
        raise InputError(
            f"a board's name has up to 64 letters, digits and _.-, not {describe(name)}"
        )
    return folded


def _text(text: object) -> str:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"a message is some text, not {describe(text)}")
    if len(text) > MAX_TEXT_BYTES or len(encode_payload(text)) > MAX_TEXT_BYTES:
        raise InputError(f"a message takes at most {MAX_TEXT_BYTES:,} bytes; shorten it")
    return text
