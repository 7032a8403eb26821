"""What `who`, `claim` and `release` return."""

from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Self

from meshnode.base import times
from meshnode.base.text import one_line
from meshnode.presence import wording
from meshnode.presence.claims import Claim
from meshnode.presence.edits import Edit

_MAX_LISTED = 10


@dataclass(frozen=True, slots=True)
class Work:
    """One member's work in one place: a claim, or an agent's recent edit."""

    member: str
    agent: str  # as in `meshnode hook AGENT`; "" if a person or a program made the claim
    branch: str  # "" if none was checked out
    file: str  # of a claim, also a `folder/` or a glob
    at: datetime  # when it was first claimed, or last edited
    claimed: bool
    symbol: str | None = None  # the one that was edited last, if known
    why: str = ""
    until: datetime | None = None  # when the claim expires
    event: str | None = None  # the id that `purge` takes to erase the claim's reason

    @classmethod
    def of_claim(cls, claim: Claim) -> Self:
        """Returns a claim in this form."""
        at, until = times.to_datetime(claim.at), times.to_datetime(claim.until)
        place = (claim.member, claim.agent, claim.branch, claim.path)
        return cls(*place, at, True, why=claim.why, until=until, event=claim.event)

    @classmethod
    def of_edit(cls, edit: Edit, member: str) -> Self:
        """Returns an edit that `member` made in this form."""
        at, symbol = times.to_datetime(edit.at), next(iter(edit.symbols), None)
        return cls(member, edit.agent, edit.branch, edit.file, at, False, symbol)

    def to_json(self) -> dict[str, object]:
        """Returns it as the command line and the HTTP API give it."""
        moments = {"at": self.at, "until": self.until}
        return asdict(self) | {
            name: moment and times.format_time(times.from_datetime(moment))
            for name, moment in moments.items()
        }

    def describe(self, now: datetime) -> str:
        """Returns it as a sentence, safe to show."""
        who = wording.holder(self.member, self.agent, self.branch)
        if self.until:
            left = times.from_datetime(self.until) - times.from_datetime(now)
            return wording.claimed_by(self.file, who, left, self.why)
        age = times.format_age(times.from_datetime(now) - times.from_datetime(self.at))
        place = f"{self.file}::{self.symbol}" if self.symbol else self.file
        return f"{one_line(place)} was edited by {who} {age}"


@dataclass(frozen=True, slots=True)
class Claimed:
    """The outcome of `claim`."""

    claims: tuple[Work, ...]  # one for each path
    duration: timedelta
    renewed: tuple[str, ...]  # the paths that were held already
    others: tuple[Work, ...]  # others' claims on some of the same files, earliest first
    warnings: tuple[str, ...]  # such as that a file does not exist yet

    def to_json(self) -> dict[str, object]:
        """Returns it as the command line and the HTTP API give it."""
        return {
            "claims": [each.to_json() for each in self.claims],
            "renewed": list(self.renewed),
            "others": [each.to_json() for each in self.others],
            "warnings": list(self.warnings),
        }

    def describe(self, now: datetime) -> str:
        """Returns a line for each path, and one for each claim of others."""
        span = wording.time_left(times.span(self.duration))
        lines = [
            f"{'Renewed' if file in self.renewed else 'Claimed'} {one_line(file)} for {span}."
            for file in (each.file for each in self.claims)
        ]
        if self.others:
            lines += ["Others hold some of the same files:", *_listed(self.others, now)]
        return "\n".join(lines)


@dataclass(frozen=True, slots=True)
class Released:
    """The outcome of `release`."""

    claims: tuple[Work, ...]  # those that have ended
    not_held: tuple[str, ...]  # the paths for which there was nothing to release
    others: tuple[Work, ...]  # the claims that are still in force on those paths

    def to_json(self) -> dict[str, object]:
        """Returns it as the command line and the HTTP API give it."""
        return {
            "claims": [each.to_json() for each in self.claims],
            "not_held": list(self.not_held),
            "others": [each.to_json() for each in self.others],
        }

    def describe(self, now: datetime) -> str:
        """Returns a line for each claim that has ended, and for each path that was not held."""
        lines = [f"Released {one_line(each.file)}." for each in self.claims]
        lines += [f"You hold no claim on {one_line(path)} to release." for path in self.not_held]
        lines += _listed(self.others, now)
        return "\n".join(lines) or "You hold no claim in this work tree."


def _listed(claims: tuple[Work, ...], now: datetime) -> list[str]:
    lines = [f"- {each.describe(now)}" for each in claims[:_MAX_LISTED]]
    more = len(claims) - len(lines)
    return [*lines, f"- {more} more: `meshnode who`"] if more else lines
