"""Text, merged by Yrs. pycrdt is slow to import, so this loads only when a text is edited.

Yrs counts offsets in bytes of UTF-8, and callers count characters.
"""

import base64
import operator
import re
from collections.abc import Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import accumulate, takewhile

import pycrdt

from meshnode.records import yrs_updates
from meshnode.records.yrs_updates import CLIENT_ID_BITS, FILLER, ROOT, Outline

# A word, a run of blanks, or one character of anything else, such as a script without spaces.
_TOKEN = re.compile(r"[^\W\u2e80-\U0003ffff]+|\s+|.", re.DOTALL)
_MAX_COMPARED = 5000  # tokens or lines; comparing takes up to the square of this
_MAX_FILLER = 4 << 20  # characters, for all the gaps of one text

Replacement = tuple[int, int, str]  # the start and end, in characters, and what goes there


def writer_of(seed: bytes) -> int:
    return int.from_bytes(seed) % (1 << CLIENT_ID_BITS)


class Prose:
    """A Yrs document that holds one text. It is stored as updates in base64, between blanks."""

    def __init__(self, state: str = "", seed: bytes = b"") -> None:
        """Loads a document. To edit, give a `seed` that no other edit has, as its writer's id."""
        self._doc: pycrdt.Doc[pycrdt.Text] = pycrdt.Doc(client_id=writer_of(seed) or None)
        self._text = self._doc.get(ROOT, type=pycrdt.Text)
        with self._doc.transaction():
            for update in state.split():
                self.apply(update)

    def __str__(self) -> str:
        return str(self._text)

    @property
    def state(self) -> str:
        return base64.b64encode(self._doc.get_update()).decode()

    @property
    def lengths(self) -> yrs_updates.Lengths:
        return yrs_updates.Lengths(self._doc.get_state())

    def apply(self, update: str) -> None:
        self._doc.apply_update(base64.b64decode(update, validate=True))

    def edit(self, replacements: Sequence[Replacement], content: str = "") -> str:
        """Returns the update that makes these replacements, which are in order and apart.

        A caller that knows the `content` saves reading it from the document.
        """
        content, updates = content or str(self), [b"\0\0"]
        subscription = self._doc.observe(lambda event: updates.append(event.update))
        offset = position = 0
        with self._doc.transaction():
            for start, end, insert in replacements:
                offset += len(content[position:start].encode())
                if end > start:
                    del self._text[offset : offset + len(content[start:end].encode())]
                if insert:
                    self._text.insert(offset, insert)
                offset, position = offset + len(insert.encode()), end
        self._doc.unobserve(subscription)
        return base64.b64encode(updates[-1]).decode()


class MergedText:
    """A text that takes updates in any order, also those that build on a purged edit.

    Such an update waits for that edit's twin. Meanwhile it shows as if the missing characters had
    been at the end of the text.
    """

    def __init__(self, document: str, waiting: Iterable[tuple[int, str]] = ()) -> None:
        self.settled = Prose(document)  # has all the updates that do not wait
        # The others, each by its event's stamp and itself.
        self.waiting = {(stamp, update): yrs_updates.outline(update) for stamp, update in waiting}
        self._lengths = self.settled.lengths
        self._shown: Prose | None = None

    def apply(self, update: str, stamp: int) -> None:
        self._shown, outline = None, yrs_updates.outline(update)
        if not self._take(update, outline):
            self.waiting[stamp, update] = outline

    def shown(self) -> Prose:
        """Returns the document that is read and edited. It also brings `settled` up to date."""
        if self._shown is None:
            self._release()
            self._shown = self._bridged() if self.waiting else self.settled
        return self._shown

    def _take(self, update: str, outline: Outline) -> bool:
        """Applies an update, unless it lacks some characters. Returns whether it did."""
        if any(self._lengths[writer] < n for writer, n in outline.needs.items()):
            return False
        self.settled.apply(update)
        self._lengths[outline.writer] = max(outline.length, self._lengths[outline.writer])
        return True

    def _release(self) -> None:
        """Applies the waiting updates that no longer lack anything."""
        while taken := [k for k in sorted(self.waiting) if self._take(k[1], self.waiting[k])]:
            for key in taken:
                del self.waiting[key]

    def _bridged(self) -> Prose:
        """Returns a copy with the waiting updates, and deleted filler for each missing writer."""
        present = {each.writer for each in self.waiting.values()} | {0}
        gaps: dict[int, int] = {}
        for outline in self.waiting.values():
            for writer in outline.needs.keys() - present:
                if not self._lengths[writer]:
                    gaps[writer] = max(outline.needs[writer], gaps.get(writer, 0))
        copy, room = MergedText(self.settled.state), _MAX_FILLER
        for (_, update), outline in sorted(self.waiting.items()):
            for writer in sorted(outline.needs.keys() & gaps.keys()):
                if (length := gaps.pop(writer)) <= room:
                    room -= length
                    scratch = Prose(copy.settled.state, writer.to_bytes(8))
                    end = len(str(scratch))
                    copy.apply(yrs_updates.blanked(scratch.edit([(end, end, FILLER * length)])), 0)
            copy._take(update, outline)
        return copy.settled


def differences(old: str, new: str) -> list[Replacement]:
    """Returns the replacements that turn `old` into `new`: by words, or if too many, by lines."""
    return list(_differences(_TOKEN.findall(old), _TOKEN.findall(new)))


def _differences(old: list[str], new: list[str]) -> Iterator[Replacement]:
    same_start = _same_start(old, new)
    offset = sum(map(len, old[:same_start]))
    old, new = old[same_start:], new[same_start:]
    same_end = _same_start(old[::-1], new[::-1])
    old, new = old[: len(old) - same_end], new[: len(new) - same_end]
    if max(len(old), len(new)) > _MAX_COMPARED:
        old, new = ("".join(side).splitlines(keepends=True) for side in (old, new))
    if max(len(old), len(new)) > _MAX_COMPARED:
        old, new = ["".join(old)], ["".join(new)]
    starts = list(accumulate(map(len, old), initial=offset))
    for tag, first, last, new_first, new_last in SequenceMatcher(None, old, new).get_opcodes():
        if tag != "equal":
            yield starts[first], starts[last], "".join(new[new_first:new_last])


def _same_start(old: list[str], new: list[str]) -> int:
    return sum(takewhile(bool, map(operator.eq, old, new)))
