"""What an agent has been told in one conversation, and the news of notes that no longer hold."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from meshnode.agents.hooks.conversation import Conversation, Page
from meshnode.base.text import clip, one_line, quoted
from meshnode.memory.contexts import SHORT_ID_DIGITS

if TYPE_CHECKING:
    from meshnode.memory.notes import Judged

_WITHHELD = "-"  # in place of the rest of a fingerprint
_MAX_WITHDRAWN = 4
_QUOTE_LENGTH = 160


class Told:
    """The fingerprints of the lines that an agent has had, so that it does not get them again.

    A note's fingerprint starts with its short id, and only its last one counts, so each change of
    state is news.
    """

    def __init__(self, conversation: Conversation) -> None:
        self._conversation = conversation

    def ids(self) -> set[str]:
        """The fingerprints of what the agent now believes."""
        with self._conversation.editing(Page.TOLD) as lines:
            return set(_last(lines).values())

    def in_any_state(self, ids: Iterable[str]) -> set[str]:
        """Returns those of these fingerprints whose notes the agent has had, in whatever state."""
        notes = {each[:SHORT_ID_DIGITS] for each in self.ids() if not each.endswith(_WITHHELD)}
        return {each for each in ids if each[:SHORT_ID_DIGITS] in notes}

    def claim(self, ids: Iterable[str]) -> set[str]:
        """Records these fingerprints as told, and returns those that were not told before.

        Of several hooks that claim one at the same time, only one gets it.
        """
        if not (wanted := set(ids)):
            return wanted
        with self._conversation.editing(Page.TOLD) as lines:
            fresh = wanted - set(_last(lines).values())
            lines += sorted(fresh)
        return fresh

    def withdraw(self, notes: Collection["Judged"]) -> list[tuple["Judged", bool]]:
        """Records that these notes are withheld. Returns those that are newly so.

        Each comes with whether the agent has been told it.
        """
        if not (marks := {each.id[:SHORT_ID_DIGITS]: each for each in notes}):
            return []
        with self._conversation.editing(Page.TOLD) as lines:
            last = _last(lines)
            fresh = [id_ for id_ in marks if last.get(id_) != id_ + _WITHHELD]
            lines += [id_ + _WITHHELD for id_ in fresh]
        return [(marks[id_], id_ in last) for id_ in fresh]

    def clear(self) -> None:
        """Forgets all that was told, as the agent has."""
        with self._conversation.editing(Page.TOLD) as lines:
            lines.clear()


def _last(lines: list[str]) -> dict[str, str]:
    return {each[:SHORT_ID_DIGITS]: each for each in lines}


def pointer(ids: Iterable[str]) -> str:
    """Points to the notes on an error that the agent has had already. It does not repeat them."""
    notes = ", ".join(f"note {each[:SHORT_ID_DIGITS]}" for each in ids)
    return notes and f"On this error, see {notes}, told earlier."


def withdrawn(notes: Collection["Judged"]) -> str:
    """Tells that some notes which the agent has had no longer hold. It does not repeat them."""
    lines = []
    for note in notes:
        fact = f"gone: {note.detail}" if note.state == "gone" else note.detail
        lines.append(one_line(f"- note {note.id[:SHORT_ID_DIGITS]} ({fact})"))
    return _block("Told earlier, and no longer true", lines)


def removed(file: str, notes: Collection["Judged"]) -> str:
    """Tells the agent of the notes on the code that its edit has removed."""
    lines = []
    for note in notes:
        quote = quoted(clip(one_line(note.text), _QUOTE_LENGTH))
        credit = f"{note.author}, {note.id[:SHORT_ID_DIGITS]}; gone"
        lines.append(f"- {one_line(note.symbol or file)}: {quote} ({one_line(credit)})")
    heading = (
        f"Your edit of {one_line(file)} removed the code of these notes, which are now withheld."
        " If one still applies elsewhere, write it there, replacing this one"
    )
    return _block(heading, lines)


def _block(heading: str, lines: list[str]) -> str:
    more = [f"- {len(lines) - _MAX_WITHDRAWN} more"] if len(lines) > _MAX_WITHDRAWN else []
    return "\n".join([f"{heading}:", *lines[:_MAX_WITHDRAWN], *more]) if lines else ""
