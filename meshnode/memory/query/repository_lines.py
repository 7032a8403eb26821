"""The wording of what comes from the repository itself: a revert, and a decision record."""

from abc import abstractmethod

from meshnode.base.hashes import blake2b
from meshnode.base.text import clip, count, one_line, quoted
from meshnode.base.times import format_age, format_time
from meshnode.memory.contexts import SHORT_ID_DIGITS, Relationship

_TITLE_LENGTH = 100
_REASON_LENGTH = 160


class RepositoryLine(Relationship):
    """A relationship that is no edge of the graph, and has a wording of its own."""

    @property
    def fingerprint(self) -> str:
        """A short hash, which is the same on each file that it is told about."""
        said = (self.sources[0].id, self.target, self.sources[0].text)
        return blake2b(ascii(said).encode(), digest_size=8).hexdigest()

    @abstractmethod
    def line(self, focus: str, now: int | None, limit: int | None) -> str:
        """The line as it is told about `focus`. With no `now`, it has a date for an age."""


class RevertLine(RepositoryLine):
    """A change to a file that was undone. Its target is that change, and its source the revert."""

    commit: str
    reason: str
    later: int  # how many commits have changed the file since, and so may have tried it anew

    def to_json(self) -> dict[str, object]:
        """The relationship as JSON, with the revert's git commit and its reason."""
        return super().to_json() | {"commit": self.commit, "reason": self.reason or None}

    def line(self, focus: str, now: int | None, limit: int | None) -> str:
        at = self.sources[0].at
        when = format_time(at)[:10] if now is None else format_age(now - at)
        said = [clip(self.target, _TITLE_LENGTH)]
        if self.reason:
            said.append(clip(self.reason, min(limit, _REASON_LENGTH)) if limit else self.reason)
        credit = f"git commit {self.commit[:SHORT_ID_DIGITS]}, {when}"
        if self.later:
            credit += f"; {count(self.later, 'later commit')} here"
        return f"- tried and reverted: {'; reason: '.join(map(quoted, said))} ({credit})"


class DecisionLine(RepositoryLine):
    """What a decision record says. Its target is the record's title."""

    place: str  # as FILE:LINE

    def to_json(self) -> dict[str, object]:
        """The relationship as JSON, with the place of its text."""
        return super().to_json() | {"place": self.place}

    def line(self, focus: str, now: int | None, limit: int | None) -> str:
        text = one_line(self.sources[0].text)
        said = f"{clip(self.target, _TITLE_LENGTH)}: {clip(text, limit or len(text))}"
        return f"- decided: {quoted(said)} ({one_line(self.place)})"
