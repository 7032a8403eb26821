"""A file that a task is likely to need, as users get it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from meshnode.base import times
from meshnode.base.text import clip, count, one_line, quoted
from meshnode.memory.graph import Graph
from meshnode.memory.history import git_hashes
from meshnode.memory.search.locate import Lead

_MAX_COMMITS = 3
_MAX_COMMITS_IN_TEXT = 2
_MAX_NOTES = 2
_MAX_QUOTE_LENGTH = 100
_SHORT_ID_DIGITS = 8


@dataclass(frozen=True, slots=True)
class PastCommit:
    """An earlier commit that did something like the task."""

    id: str  # of its event, which `forget` takes; it is not git's
    message: str
    at: datetime
    commit: str | None = None  # git's hash, if the reader's clone has the commit

    def __str__(self) -> str:
        known_as = f" (git commit {self.commit[:_SHORT_ID_DIGITS]})" if self.commit else ""
        return f"{self.at:%Y-%m-%d} {_quote(self.message)}{known_as}"


@dataclass(frozen=True, slots=True)
class Location:
    """A file that a task is likely to need, and why. `str()` gives what the command prints."""

    file: str
    reasons: tuple[str, ...]
    commits: tuple[PastCommit, ...]  # those of its commits that are most like the task

    def __str__(self) -> str:
        line = one_line(f"{self.file}: {'; '.join(self.reasons)}")
        return "\n".join([line, *(f"  {each}" for each in self.commits[:_MAX_COMMITS_IN_TEXT])])

    def to_json(self) -> dict[str, object]:
        """The location as `meshnode locate --json` prints it."""
        commits = [
            {
                "id": e.id,
                "message": e.message,
                "at": times.format_time(times.from_datetime(e.at)),
                "commit": e.commit,
            }
            for e in self.commits
        ]
        return {"file": self.file, "reasons": list(self.reasons), "commits": commits}


def location_from_json(values: Mapping[str, Any]) -> Location:
    """Rebuilds a location from its JSON, as an ephemeral node receives it."""
    commits = (
        PastCommit(each["id"], each["message"], datetime.fromisoformat(each["at"]))
        for each in values["commits"]
    )
    return Location(values["file"], tuple(values["reasons"]), tuple(commits))


def locations_of(leads: Sequence[Lead], graph: Graph) -> list[Location]:
    """Puts the evidence for each file into words."""
    cited = [sorted(lead.commits, key=lambda each: -each.vote)[:_MAX_COMMITS] for lead in leads]
    tree = graph.tree if graph.with_private else None  # a remote reader has another clone
    hashes = git_hashes(tree, ((each.at, each.message) for best in cited for each in best))
    locations = []
    for lead, best in zip(leads, cited, strict=True):
        commits = (
            PastCommit(
                e.id.hex(), e.message, times.to_datetime(e.at), hashes.get((e.at, e.message))
            )
            for e in best
        )
        locations.append(Location(lead.file.name, tuple(_reasons(lead, graph.now)), tuple(commits)))
    return locations


def _reasons(lead: Lead, now: int) -> Iterator[str]:
    if lead.is_named:
        yield "the task names it"
    for note, _ in lead.notes[:_MAX_NOTES]:
        credit = filter(None, [note.author, note.id[:_SHORT_ID_DIGITS], note.detail])
        yield f"a note says {_quote(note.text)} ({', '.join(credit)})"
    if lead.commits:
        yield f"changed by {count(len(lead.commits), 'similar commit')}"
    if lead.path:
        yield f"its path has {', '.join(quoted(each.spelling) for each in lead.path.words)}"
    if lead.company:
        yield f"goes with {', '.join(lead.company)}"
    if not (lead.is_named or lead.notes or lead.commits or lead.path or lead.company):
        changed = f"changed {times.format_age(now - lead.changes[-1].at)}"
        yield f"only a guess: {changed}" + (f", and goes with {lead.leader}" if lead.leader else "")


def _quote(text: str) -> str:
    return quoted(clip(one_line(text), _MAX_QUOTE_LENGTH))
