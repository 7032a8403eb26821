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
    symbols: tuple[str, ...] = ()  # all that are known to be edited, the latest first
    elsewhere: bool = False  # whether it is this node's, in another work tree than the reader's

    @classmethod
    def of_claim(cls, claim: Claim) -> Self:
        """Returns a claim in this form."""
        at, until = times.to_datetime(claim.at), times.to_datetime(claim.until)
        place = (claim.member, claim.agent, claim.branch, claim.path)
        return cls(
            *place,
            at,
            True,
            why=claim.why,
            until=until,
            event=claim.event,
            elsewhere=claim.is_elsewhere,
        )

    @classmethod
    def of_edit(cls, edit: Edit, member: str, elsewhere: bool) -> Self:
        """Returns an edit that `member` made in this form."""
        at, symbol = times.to_datetime(edit.at), next(iter(edit.symbols), None)
        place = (member, edit.agent, edit.branch, edit.file)
        return cls(*place, at, False, symbol, symbols=edit.symbols, elsewhere=elsewhere)

    def to_json(self) -> dict[str, object]:
        """Returns it as the command line and the HTTP API give it."""
        moments = {"at": self.at, "until": self.until}
        return (
            asdict(self)
            | {"symbols": list(self.symbols)}
            | {
                name: moment and times.format_time(times.from_datetime(moment))
                for name, moment in moments.items()
            }
        )

    def describe(self, now: datetime) -> str:
        """Returns it as a sentence, safe to show."""
        who = wording.holder(self.member, self.agent, self.branch, self.elsewhere)
        if self.until:
            left = times.from_datetime(self.until) - times.from_datetime(now)
            return wording.claimed_by(self.file, who, left, self.why)
        age = times.from_datetime(now) - times.from_datetime(self.at)
        return wording.edited_by(self.file, self.symbols, who, age)


@dataclass(frozen=True, slots=True)
class Claimed:
    """The outcome of `claim`."""

    claims: tuple[Work, ...]  # one for each path
    duration: timedelta
    renewed: tuple[str, ...]  # the paths that were held already
    others: tuple[Work, ...]  # others' claims on some of the same files, earliest first
    warnings: tuple[str, ...]  # such as that a file does not exist yet
    edits: tuple[Work, ...] = ()  # others' recent edits of those files, newest first

    def to_json(self) -> dict[str, object]:
        """Returns it as the command line and the HTTP API give it."""
        return {
            "claims": [each.to_json() for each in self.claims],
            "renewed": list(self.renewed),
            "others": [each.to_json() for each in self.others],
            "edits": [each.to_json() for each in self.edits],
            "warnings": list(self.warnings),
        }

    def describe(self, now: datetime) -> str:
        """Returns a line for each path, and one for each claim or edit of others."""
        span = wording.time_left(times.span(self.duration))
        lines = [
            f"{'Renewed' if file in self.renewed else 'Claimed'} {one_line(file)} for {span}."
            for file in (each.file for each in self.claims)
        ]
        if self.others:
            lines += ["Others hold some of the same files:", *_listed(self.others, now)]
        if self.edits:
            lines += ["Others have just edited some of these files:", *_listed(self.edits, now)]
        return "\n".join(lines)


@dataclass(frozen=True, slots=True)
class Released:
    """The outcome of `release`."""

    claims: tuple[Work, ...]  # those that have ended
    not_held: tuple[str, ...]  # the paths for which there was nothing to release
    others: tuple[Work, ...]  # other members' claims on those paths
    kept: tuple[Work, ...] = ()  # this member's claims that stay: on the paths, or with none, all
    agent: str = ""  # the one that asked; "" for a person or a program

    def to_json(self) -> dict[str, object]:
        """Returns it as the command line and the HTTP API give it."""
        return {
            "claims": [each.to_json() for each in self.claims],
            "not_held": list(self.not_held),
            "others": [each.to_json() for each in self.others],
            "kept": [each.to_json() for each in self.kept],
        }

    def describe(self, now: datetime) -> str:
        """Returns a line for each claim that has ended or stays, and for each path not held."""
        lines = [
            f"Released {one_line(each.file)}{' in another work tree' if each.elsewhere else ''}."
            for each in self.claims
        ]
        lines += [f"You hold no claim on {one_line(path)} to release." for path in self.not_held]
        lines += _listed(self.others, now)
        lines = lines or ["You hold no claim in this work tree."]
        if self.kept:
            lines += [self._why_kept(), *_listed(self.kept, now)]
        return "\n".join(lines)

    def _why_kept(self) -> str:
        if self.agent:
            return "These stay (your user's, another agent's, another work tree's, or wider):"
        if all(each.elsewhere for each in self.kept):
            return "You have claims in other work trees; `meshnode release PATH` ends one:"
        return "You have wider claims; `meshnode release PATH` ends one:"


def _listed(claims: tuple[Work, ...], now: datetime) -> list[str]:
    lines = [f"- {each.describe(now)}" for each in claims[:_MAX_LISTED]]
    more = len(claims) - len(lines)
    return [*lines, f"- {more} more: `meshnode who`"] if more else lines
