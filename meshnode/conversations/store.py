"""One conversation's records: its header, and one for each alternative and summary.

They are private records until it is shared. Of an alternative, only the stamp changes once its
text is there, so concurrent work merges by union.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import TypeVar

from meshnode.conversations import model
from meshnode.conversations.model import Alternative, Header, Summary, depth_of
from meshnode.conversations.tree import Tree
from meshnode.records import Records, tables
from meshnode.records.labels import Label

HEADERS = f"{tables.RESERVED}conversations"
BY_START, BY_USE = "by start", "by use"  # labels; a conversation's id is that of its forks

_COLLECTIONS = {Alternative: f"{tables.RESERVED}turns", Summary: f"{tables.RESERVED}summaries"}
_PAGE_RECORDS = 64
_SHARED_AT_ONCE = 12  # of the largest, that many fit in a commit

_Part = TypeVar("_Part", Alternative, Summary)


def header(records: Records, id: str) -> Header | None:
    """Reads a conversation's header. None if there is none, or it is malformed."""
    is_id = isinstance(id, str) and re.fullmatch("[0-9a-f]{16}", id)
    record = records.get(HEADERS, id) if is_id else None
    return _header(record.key, record.fields, record.private) if record else None


def headers(records: Records) -> list[Header]:
    """The headers of all conversations on this node, whoever owns them."""
    found = (_header(each.key, each.fields, each.private) for each in records.list(HEADERS))
    return list(filter(None, found))


def labels(records: Records, id: str) -> Iterator[Label]:
    """Yields a conversation's labels: each order, with its owner or, if it is shared, None."""
    if found := header(records, id):
        reader = None if found.is_shared else found.owner
        yield Label((BY_START, reader), found.created_at)
        yield Label((BY_USE, reader), found.stamp or found.created_at)
        if found.parent_id:
            yield Label((found.parent_id, reader), found.stamp or found.created_at)


def _header(key: str, fields: Mapping[str, object], is_private: bool) -> Header | None:
    return model.parse(Header, {"title": "", **fields, "id": key, "is_shared": not is_private})


class ChatStore:
    """Reads and writes one conversation's records.

    It is good for one transaction or snapshot, the one in which `header` was read.
    """

    def __init__(self, records: Records, header: Header) -> None:
        self.header = header
        self._records = records
        self._private = not header.is_shared

    def add_header(self) -> None:
        """Stores the header. Its title is an event of its own, so that it can be purged alone."""
        fields = model.stored(replace(self.header, is_shared=False))
        del fields["id"], fields["title"]
        with self._records.transaction():
            self.change_header(**fields)
            self.change_header(title=self.header.title)

    def change_header(self, **fields: object) -> None:
        """Sets some fields of the header."""
        self._records.put(HEADERS, self.header.id, fields, private=self._private)

    def add(self, part: Alternative | Summary) -> None:
        """Stores a part. Its text is an event of its own, so a purge leaves the structure whole."""
        fields = model.stored(part)
        text = fields.pop("text", "")
        self.change(type(part), part.id, **fields)
        if text:
            self.change(type(part), part.id, text=text)

    def change(self, kind: type[Alternative | Summary], id: str, /, **fields: object) -> None:
        """Sets some fields of an alternative or a summary."""
        self._records.put(_COLLECTIONS[kind], self._key(id), fields, private=self._private)

    def get(self, kind: type[_Part], id: str) -> _Part | None:
        """The alternative or summary with this id. None if there is none, or it is malformed."""
        if not model.is_id(id):
            return None
        record = self._records.get(_COLLECTIONS[kind], self._key(id), private=self._private)
        return self._parse(kind, record.key, record.fields) if record else None

    def upward(self, kind: type[_Part], depth: int = 10**8 - 2) -> Iterator[_Part]:
        """Yields all of a kind from this depth up to the roots, on every branch, page by page."""
        prefix, after = f"{self.header.id}/", f"{self.header.id}/{depth + 1:08}"
        while page := self._records.list(
            _COLLECTIONS[kind],
            prefix=prefix,
            after=after,
            descending=True,
            limit=_PAGE_RECORDS,
            private=self._private,
        ):
            yield from filter(None, (self._parse(kind, each.key, each.fields) for each in page))
            after = page[-1].key

    def parts(self) -> Iterator[Alternative | Summary]:
        """Yields every alternative, and then every summary."""
        yield from self.upward(Alternative)
        yield from self.upward(Summary)

    def ancestry(self, id: str) -> Iterator[Alternative]:
        """The alternative and those before it, newest first."""
        for each in self.upward(Alternative, depth_of(id)) if id else ():
            if each.id == id:
                yield each
                id = each.parent
            if not id or each.depth < depth_of(id):
                return

    def tree(self, now: int) -> Tree:
        """Reads every alternative, and builds their tree."""
        return Tree(self.upward(Alternative), self.header.focus, now)

    def tip(self, now: int) -> str:
        """The id of the path's last alternative. That is usually the focus, and needs no tree."""
        focus = self.header.focus
        below = self._records.list(
            _COLLECTIONS[Alternative],
            prefix=f"{self.header.id}/{depth_of(focus) + 1:08}",
            where={"parent": focus or None},
            limit=1,
            private=self._private,
        )
        found = None if below else self.get(Alternative, focus)
        is_attached = found and (not found.parent or self.get(Alternative, found.parent))
        return focus if is_attached else self.tree(now).tip

    def share(self) -> None:
        """Copies the private records to shared ones.

        The header goes last, so peers see the conversation only when they have all of it.
        """
        shared = ChatStore(self._records, replace(self.header, is_shared=True))
        parts = self.parts()
        while batch := list(islice(parts, _SHARED_AT_ONCE)):
            with self._records.transaction():
                for part in batch:
                    shared.add(part)
        shared.add_header()
        self._records.delete(HEADERS, self.header.id, private=True)

    def _key(self, id: str) -> str:
        return f"{self.header.id}/{depth_of(id):08}-{id.partition('-')[2]}"

    def _parse(self, kind: type[_Part], key: str, fields: Mapping[str, object]) -> _Part | None:
        part = model.parse(kind, {"text": "", **fields})
        return part if part and self._key(part.id) == key else None
