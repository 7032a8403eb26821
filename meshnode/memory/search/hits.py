"""A hit: one text or name that a search found, as a value, a line and JSON."""

from dataclasses import dataclass

from meshnode.base import times
from meshnode.base.text import clip, one_line, quoted

_SHORT_ID_DIGITS = 12
_MAX_SUBJECT_LENGTH = 120


@dataclass(frozen=True, slots=True)
class Hit:
    """One text or name that a search found. `str()` gives the line that the command prints.

    For a name, the id, author and time are those of the newest occurrence that has it.
    """

    kind: str  # note, decision, abandoned, summary, failure, tool error, commit or name
    text: str
    excerpt: str  # of a long text, the part around the match
    subject: str  # a note's subject, a failed task, or else the first file, if there is one
    id: str  # the event's, in hex
    author: str
    at: int  # in microseconds since 1970
    age: int  # in microseconds, at the time of the search
    private: bool

    def __str__(self) -> str:
        subject = clip(one_line(self.subject), _MAX_SUBJECT_LENGTH)
        about = f"{self.kind} on {subject}" if subject and self.kind != "name" else self.kind
        credit = [one_line(self.author), times.format_age(self.age), self.id[:_SHORT_ID_DIGITS]]
        private = ", private" if self.private else ""
        return f"{quoted(self.excerpt)} ({about}; {', '.join(credit)}{private})"

    def to_json(self) -> dict[str, object]:
        """The hit as `meshnode search --json` prints it."""
        return {
            "kind": self.kind,
            "text": self.text,
            "subject": self.subject,
            "id": self.id,
            "author": self.author,
            "at": times.format_time(self.at),
            "private": self.private,
        }
