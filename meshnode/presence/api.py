"""`node.presence`: claiming files, and seeing who works where.

Hooks call only `claims`, so what the rest needs is loaded where it is used.
"""

import os
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from meshnode.base import times
from meshnode.base.text import count, describe, escape_undecoded
from meshnode.code.tree import WorkTree
from meshnode.errors import InputError
from meshnode.presence import claims
from meshnode.presence.claims import MAX_CLAIMS, MAX_DURATION, MAX_REASON_LENGTH, Claim
from meshnode.presence.edits import HERE, MAX_NAME_LENGTH, EditStore
from meshnode.records.tables import CLAIMS
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

if TYPE_CHECKING:
    from meshnode.presence.views import Claimed, Released, Work
    from meshnode.records import Records

StrPath = str | os.PathLike[str]


class Presence:
    """`node.presence`: who is working where. It advises, and blocks nothing.

    A path is a file, a `folder/` or a glob, absolute or from the top of the work tree.
    """

    def __init__(
        self,
        team: Team,
        reserved: Callable[[], "Records"],
        work_tree: Callable[[], Path | None],
        edits: Path,
    ) -> None:
        self._team = team
        self._clock = team.log.clock
        self._reserved = reserved
        self._top = work_tree
        self._edits = EditStore(edits)

    def claims(self) -> list[Claim]:
        """Returns the claims in force, earliest first."""
        return claims.in_force(self._team, self._clock())

    def who(self, *paths: StrPath) -> "list[Work]":
        """Returns the claims in force, earliest first, and then recent edits, newest first.

        With `paths`, only those that have a file in common with one of them.
        """
        from meshnode.presence.paths import overlap
        from meshnode.presence.views import Work

        tree = self._tree()
        wanted = _read(tree, paths)
        found = [*map(Work.of_claim, self.claims())]
        revoked = self._team.revoked_keys()
        names = {node_id(k): name for k, name in self._team.names().items() if k not in revoked}
        for edit in self._edits.current(self._clock()):
            if member := names.get(self._team.node if edit.node == HERE else edit.node):
                found.append(Work.of_edit(edit, member))
        if not wanted:
            return found
        return [each for each in found if any(overlap(tree, each.file, path) for path in wanted)]

    def claim(
        self, *paths: StrPath, duration: timedelta | None = None, why: str = "", agent: str = ""
    ) -> "Claimed":
        """Tells the team that this work tree is working on some paths, by default for 30 minutes.

        It succeeds even if others hold them, and names those. Claiming again renews: the claim
        keeps its place, and its reason unless `why` gives another.
        """
        from meshnode.presence.paths import absence, overlap, refuse_ignored
        from meshnode.presence.views import Claimed, Work

        top, tree, span = self._top(), self._tree(), _span(duration)
        if not isinstance(agent, str) or len(agent) > MAX_NAME_LENGTH:
            raise InputError(f"{describe(agent)} is not the name of an agent")
        if not 0 < len(wanted := _read(tree, paths)) <= MAX_CLAIMS:
            raise InputError(f"name 1 to {MAX_CLAIMS} paths; a folder/ or a glob covers many files")
        why, warnings = _reason(why)
        if tree:
            for path in wanted:
                refuse_ignored(tree, path)
            warnings += filter(None, (absence(tree, path) for path in wanted))
        branch = escape_undecoded(tree.branch or "")[:MAX_NAME_LENGTH] if tree else ""
        with self._reserved().transaction() as records:
            now = self._clock()
            own = [each for each in self.claims() if each.is_here]
            held = {e.path: e for e in own if e.path in wanted and e.is_held_by(top, agent)}
            if len(own) + len(wanted) - len(held) > MAX_CLAIMS:
                raise InputError(
                    f"a member holds at most {MAX_CLAIMS} claims, and this one has {len(own)};"
                    " release some, or claim a folder/ or a glob"
                )
            kept = {each.key for each in own if each not in held.values()}
            for each in claims.own_unexpired(self._team, now):
                if each.key not in kept:
                    records.delete(CLAIMS, each.key)  # it is renewed, or was dated ahead
            keys = [f"{claims.key_start(now + span)}-{os.urandom(8).hex()}" for _ in wanted]
            for key, path in zip(keys, wanted, strict=True):
                fields = {"path": path, "at": now, "agent": agent, "why": why}
                if old := held.get(path):
                    fields |= {"at": min(old.at, now), "agent": old.agent, "why": why or old.why}
                place = {"branch": branch, "tree": claims.tree_hash(top)}
                records.put(CLAIMS, key, fields | place)
            written = {each.key: each for each in claims.own_unexpired(self._team, now)}
        others = (each for each in self.claims() if not each.is_held_by(top, agent))
        others = (each for each in others if any(overlap(tree, each.path, p) for p in wanted))
        return Claimed(
            claims=tuple(Work.of_claim(written[key]) for key in keys),
            duration=timedelta(microseconds=span),
            renewed=tuple(held),
            others=tuple(map(Work.of_claim, others)),
            warnings=tuple(warnings),
        )

    def release(self, *paths: StrPath, agent: str = "") -> "Released":
        """Ends this work tree's claims on or inside some paths, or with none, all of them.

        An `agent` leaves the claims of other agents alone.
        """
        from meshnode.presence.paths import contains, overlap
        from meshnode.presence.views import Released, Work

        top, tree = self._top(), self._tree()
        wanted = _read(tree, paths)
        with self._reserved().transaction() as records:
            ended = [
                each
                for each in claims.own_unexpired(self._team, self._clock())
                if (each.is_held_by(top, agent) if agent else each.is_in(top))
                and (not wanted or any(contains(path, each.path) for path in wanted))
            ]
            for each in ended:
                records.delete(CLAIMS, each.key)
        not_held = [path for path in wanted if not any(contains(path, e.path) for e in ended)]
        others = (e for e in self.claims() if any(overlap(tree, e.path, p) for p in not_held))
        return Released(
            tuple(map(Work.of_claim, ended)), tuple(not_held), tuple(map(Work.of_claim, others))
        )

    def _tree(self) -> WorkTree | None:
        top = self._top()
        return WorkTree(top) if top else None


def _read(tree: WorkTree | None, paths: Sequence[StrPath]) -> list[str]:
    from meshnode.presence.paths import read

    given = (os.fspath(each) if isinstance(each, os.PathLike) else each for each in paths)
    return list(dict.fromkeys(read(tree, each) for each in given))


def _span(duration: timedelta | None) -> int:
    span = claims.DEFAULT_DURATION if duration is None else times.span(duration)
    if not times.SECOND <= span <= MAX_DURATION:
        longest = f"{MAX_DURATION // times.HOUR}h"
        raise InputError(f"a claim lasts from 1s to {longest}; claim again to renew it")
    return span


def _reason(why: object) -> tuple[str, list[str]]:
    """Returns a reason as it is stored, and a warning if a secret in it was masked."""
    from meshnode.base.secrets import mask

    if not isinstance(why, str) or len(why.strip()) > MAX_REASON_LENGTH:
        raise InputError(f"a reason is a text of up to {MAX_REASON_LENGTH} characters; shorten it")
    masked, secrets = mask(why.strip())
    warnings = [f"masked {count(secrets, 'secret')} before storing"] if secrets else []
    return masked[:MAX_REASON_LENGTH], warnings
