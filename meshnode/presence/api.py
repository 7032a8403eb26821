"""`node.presence`: claiming files, and seeing who works where.

Hooks and `hint` call only `claims` and `others_at_work`, so what the rest needs is loaded where
it is used.
"""

import os
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from meshnode.base import times
from meshnode.base.text import count, describe, escape_undecoded
from meshnode.code.tree import WorkTree
from meshnode.errors import InputError
from meshnode.presence import claims, wording
from meshnode.presence.claims import MAX_CLAIMS, MAX_DURATION, MAX_REASON_LENGTH, Claim
from meshnode.presence.edits import HERE, MAX_NAME_LENGTH, Edit, EditStore
from meshnode.records.tables import CLAIMS
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

if TYPE_CHECKING:
    from meshnode.presence.views import Claimed, Released, Work
    from meshnode.records import Records

StrPath = str | os.PathLike[str]

_MAX_HINTED = 10  # claims and edits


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
        return claims.in_force(self._team, self._clock(), self._top())

    def who(self, *paths: StrPath) -> "list[Work]":
        """Returns the claims in force, earliest first, and then recent edits, newest first.

        With `paths`, only those that have a file in common with one of them.
        """
        from meshnode.presence.views import Work

        tree = self._tree()
        wanted = _read(tree, paths)
        edits = (Work.of_edit(*each) for each in self._recent_edits())
        found = [*map(Work.of_claim, self.claims()), *edits]
        return [each for each in found if not wanted or _touches(tree, each.file, wanted)]

    def others_at_work(self, *names: str, agent: str = "") -> list[str]:
        """Returns a list's lines for others' claims and recent edits of these files, for a hint.

        It leaves out what `agent` holds or edited in this work tree, and names that are no paths.
        """
        now, top = self._clock(), self._top()
        held = [each for each in self.claims() if not each.is_held_by(top, agent)]
        edits = self._recent_edits(without=agent)
        if not held and not edits:
            return []
        tree, wanted = self._tree(), []
        for name in names:
            with suppress(InputError):
                wanted += _read(tree, [name])
        lines = [wording.claim_line(e, now) for e in held if _touches(tree, e.path, wanted)]
        for edit, member, is_elsewhere in edits:
            if _touches(tree, edit.file, wanted):
                who = wording.holder(member, edit.agent, edit.branch, is_elsewhere)
                lines.append(f"- {wording.edited_by(edit.file, edit.symbols, who, now - edit.at)}")
        if (more := len(lines) - _MAX_HINTED) > 0:
            lines[_MAX_HINTED:] = [f"- {more} more: `meshnode who`"]
        return lines

    def claim(
        self, *paths: StrPath, duration: timedelta | None = None, why: str = "", agent: str = ""
    ) -> "Claimed":
        """Tells the team that this work tree is working on some paths, by default for 30 minutes.

        It succeeds even if others hold them, and names those. Claiming again renews: the claim
        keeps its place, and its reason unless `why` gives another. An `agent` renews only its own.
        """
        from meshnode.presence.paths import absence, refuse_ignored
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
            held = {
                e.path: e for e in own if e.path in wanted and e.agent == agent and e.is_in(top)
            }
            if len(own) + len(wanted) - len(held) > MAX_CLAIMS:
                raise InputError(
                    f"a member holds at most {MAX_CLAIMS} claims, and this one has {len(own)};"
                    " release some, or claim a folder/ or a glob"
                )
            kept = {each.key for each in own if each not in held.values()}
            for each in claims.own_unexpired(self._team, now, top):
                if each.key not in kept:
                    records.delete(CLAIMS, each.key)  # it is renewed, or was dated ahead
            keys = [f"{claims.key_start(now + span)}-{os.urandom(8).hex()}" for _ in wanted]
            for key, path in zip(keys, wanted, strict=True):
                fields = {"path": path, "at": now, "agent": agent, "why": why}
                if old := held.get(path):
                    fields |= {"at": min(old.at, now), "why": why or old.why}
                place = {"branch": branch, "tree": claims.tree_hash(top)}
                records.put(CLAIMS, key, fields | place)
            written = {each.key: each for each in claims.own_unexpired(self._team, now, top)}
        others = (each for each in self.claims() if not each.is_held_by(top, agent))
        others = (each for each in others if _touches(tree, each.path, wanted))
        edits = (Work.of_edit(*each) for each in self._recent_edits(without=agent))
        return Claimed(
            claims=tuple(Work.of_claim(written[key]) for key in keys),
            duration=timedelta(microseconds=span),
            renewed=tuple(held),
            others=tuple(map(Work.of_claim, others)),
            warnings=tuple(warnings),
            edits=tuple(each for each in edits if _touches(tree, each.file, wanted)),
        )

    def release(self, *paths: StrPath, agent: str = "", made: Collection[str] = ()) -> "Released":
        """Ends this member's claims on or inside some paths, or with none, this work tree's.

        An `agent` ends its own: those in this work tree, and those whose `event` is in `made`. It
        ends a person's only by that claim's very path, and if it has none of its own there.
        """
        from meshnode.presence.paths import contains
        from meshnode.presence.views import Released, Work

        top, tree = self._top(), self._tree()
        wanted = _read(tree, paths)
        with self._reserved().transaction() as records:
            own = claims.own_unexpired(self._team, self._clock(), top)
            ended = [e for e in own if not wanted or any(contains(p, e.path) for p in wanted)]
            if agent:
                ended = [e for e in ended if e.agent == agent and (e.is_in(top) or e.event in made)]
                named = {path for path in wanted if not any(contains(path, e.path) for e in ended)}
                ended += [e for e in own if e.path in named and e.is_held_by(top, "")]
            elif not wanted:
                ended = [each for each in ended if each.is_in(top)]
            for each in ended:
                records.delete(CLAIMS, each.key)
        not_held = [path for path in wanted if not any(contains(path, e.path) for e in ended)]
        left = [each for each in self.claims() if not wanted or _touches(tree, each.path, wanted)]
        others = (e for e in left if not e.is_here and _touches(tree, e.path, not_held))
        return Released(
            claims=tuple(map(Work.of_claim, ended)),
            not_held=tuple(not_held),
            others=tuple(map(Work.of_claim, others)),
            kept=tuple(Work.of_claim(each) for each in left if each.is_here),
            agent=agent,
        )

    def _recent_edits(self, without: str = "") -> list[tuple[Edit, str, bool]]:
        """Returns each edit, its member, and whether it is of another of this node's work trees.

        `without` is an agent whose edits in this work tree are left out.
        """
        if not (edits := self._edits.current(self._clock())):
            return []
        revoked, here = self._team.revoked_keys(), claims.tree_hash(self._top())
        names = {node_id(k): name for k, name in self._team.names().items() if k not in revoked}
        trees = {top: claims.tree_hash(top) for top in {each.tree for each in edits} if top}
        found = []
        for edit in edits:
            is_elsewhere = trees.get(edit.tree, here) != here
            is_own = edit.node == HERE and edit.agent == without and not is_elsewhere
            member = names.get(self._team.node if edit.node == HERE else edit.node)
            if member and not is_own:
                found.append((edit, member, is_elsewhere))
        return found

    def _tree(self) -> WorkTree | None:
        top = self._top()
        return WorkTree(top) if top else None


def _read(tree: WorkTree | None, paths: Sequence[StrPath]) -> list[str]:
    from meshnode.presence.paths import read

    given = (os.fspath(each) if isinstance(each, os.PathLike) else each for each in paths)
    return list(dict.fromkeys(read(tree, each) for each in given))


def _touches(tree: WorkTree | None, path: str, wanted: Sequence[str]) -> bool:
    from meshnode.presence.paths import overlap

    return any(overlap(tree, path, each) for each in wanted)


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
