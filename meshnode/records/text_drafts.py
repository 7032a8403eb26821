"""Makes the updates for this process's edits of texts, without loading a document for each.

Loading or saving a document takes longer the more edits it has had. So the document of an edit is
kept as a *draft* for the next, whose update is then only appended to the stored one. Any other
change to the text, such as a peer's edit or a purge, gives another document, which has no draft.

Each edit must have a writer of its own, and a Yrs document has one for life. So a draft's later
updates are renamed, and the draft itself is never stored.
"""

from collections.abc import Sequence
from typing import NamedTuple

from meshnode.records import yrs_updates
from meshnode.records.yrs_text import Prose, Replacement, writer_of

MAX_EDITS = 64  # of one draft; the next loads the document, and saves it as one update again
_MAX_DRAFTS = 8


class Edited(NamedTuple):
    """A document, an update that was made on it, and the outcome."""

    document: str = ""
    update: str = ""
    outcome: tuple[str, str] = ("", "")  # the content and the document


class _Draft(NamedTuple):
    text: Prose
    writers: list[tuple[int, int]]  # as `yrs_updates.renamed` takes them
    clock: int  # at which its next edit begins


latest = Edited()  # the last edit, which saves merging it into the same document
_drafts: dict[str, _Draft] = {}  # by document, oldest first; a thread takes one out to use it


def edit(content: str, document: str, seed: bytes, replacements: Sequence[Replacement]) -> str:
    """Returns the update that makes these replacements, with a `seed` as for `Prose`."""
    global latest
    draft = _drafts.pop(document, None)
    text, writers, clock = draft or _Draft(Prose(document, seed), [], 0)
    writers.append((clock, writer_of(seed)))
    update = text.edit(replacements, content)
    if len(writers) == 1:
        edited = text.state
    else:
        update = yrs_updates.renamed(update, writers)
        edited = f"{document} {update}"
    latest = Edited(document, update, (_replaced(content, replacements), edited))
    if len(writers) < MAX_EDITS:
        _drafts[edited] = _Draft(text, writers, clock + yrs_updates.outline(update).length)
    for oldest in list(_drafts)[:-_MAX_DRAFTS]:
        _drafts.pop(oldest, None)
    return update


def _replaced(content: str, replacements: Sequence[Replacement]) -> str:
    parts, position = [], 0
    for start, end, insert in replacements:
        parts += [content[position:start], insert]
        position = end
    return "".join([*parts, content[position:]])
