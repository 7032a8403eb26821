"""One exchange with the remote: fetch, read what is new, and push what the chain lacks.

It does no I/O but through the chain and the node's database, and takes its time from the log's
clock. `docs/remote-protocol.md` has the rules.
"""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from meshnode.base import retry, system, times
from meshnode.errors import MembershipError, StorageError
from meshnode.log import history
from meshnode.log.schema import last_commit
from meshnode.remote import bundles, envelope, position, state
from meshnode.remote.chain import Chain, Link, RefusedError, RemoteError
from meshnode.remote.envelope import BadBundleError, Randomness
from meshnode.remote.guests import MAX_LETTER_BYTES, MAX_OPEN_LETTERS, Guests
from meshnode.remote.packer import Packer, seal_letter
from meshnode.remote.position import Summary
from meshnode.remote.reader import LINK_BYTES, NeedsWholeChainError, Reader
from meshnode.team.membership import Team

MAX_ATTEMPTS = 8
# The chain is compacted once its loose bytes pass both of these.
LOOSE_BYTES = 128_000
LOOSE_SHARE = 0.7  # of the dense bytes
# How long links that we cannot use keep us from compacting. Their authors still have the commits.
GRACE = 7 * times.DAY

_MAX_PASSES = 4
_MAX_PROBLEMS = 20
_MAX_REPORTED = 100
_LOCK_RETRY_SECONDS = 0.05
_NO_GUESTS = Guests()


class BusyError(RemoteError):
    """Another process of this node is in an exchange."""


@dataclass(frozen=True, slots=True)
class Exchanged:
    """What one exchange with the remote did."""

    sent: int = 0  # Commits that the remote lacked.
    received: int = 0  # Commits that this node lacked.
    problems: tuple[str, ...] = ()  # A line for each link that was skipped, given once.
    unsent: int = 0  # Commits that the remote still lacks.
    unreadable: int = 0  # Bundles that are not sealed to this node, or are of a newer format.
    pushed: bool = False
    compacted: bool = False
    deferred: bool = False  # It has something to push, and `may_push` or `quiet` held it back.
    moved_at: int = 0  # When this node first saw the ref where it is now.
    admitted: tuple[str, ...] = ()  # The names of the newcomers that this admin let in.


class _Push(NamedTuple):
    """The links to push."""

    links: list[bytes]
    is_compaction: bool
    commits: int  # that the chain lacked
    letters: list[bytes]  # of our own


def exchange(
    team: Team,
    chain: Chain,
    *,
    random: Randomness,
    may_push: bool = True,
    quiet: int = 0,
    guests: Guests = _NO_GUESTS,
    compact: bool = False,
    patience_seconds: float = 0,
) -> Exchanged:
    """Reads the chain into the log, and pushes what the chain lacks. Raises RemoteError.

    It pushes only if it has seen the ref stand still for `quiet` microseconds. `compact` compacts
    the chain even if that is not due, unless that would destroy what this node cannot read. While
    another process of the node is in an exchange, it waits `patience_seconds`, and then raises
    BusyError. What it has received stays, even if the push fails.
    """
    with alone(team.log.database.path, patience_seconds):
        run = _Exchange(team, chain, random, guests)
        try:
            result = run.attempts(may_push, quiet, compact)
        except (RemoteError, MembershipError) as error:
            run.save(str(error), is_refused=isinstance(error, RefusedError))
            raise
        run.position.problems = []
        run.save(is_deferred=result.deferred)
        return result


class _Exchange:
    """The steps of one exchange, and what they share."""

    def __init__(self, team: Team, chain: Chain, random: Randomness, guests: Guests) -> None:
        self._team, self._log, self._mesh = team, team.log, team.log.mesh
        self._chain, self._random, self._guests = chain, random, guests
        self._keys = (team.keys.encryption, *guests.keys)
        self._received = 0
        public = b"".join(key.public_key().public_bytes_raw() for key in self._keys)
        with self._log.reading() as db:
            self.position = position.load(db, sha256(self._mesh + public).hexdigest())

    @property
    def summary(self) -> Summary:
        return self.position.summary

    def attempts(self, may_push: bool, quiet: int, compact: bool) -> Exchanged:
        """Fetches, reads and pushes, until no one else has pushed in between."""
        for _ in range(MAX_ATTEMPTS):
            self._catch_up(tip := self._chain.fetch())
            self._require_standing()
            packer = Packer(self._team, self.summary)
            letters = self._unposted()
            has_bundles = self._has_bundles(packer, compact)
            if not (has_bundles or letters):
                return self._result()
            if not may_push or (tip and self._log.clock() - self.position.moved_at < quiet):
                return replace(self._result(), deferred=True)
            push = self._prepare(packer if has_bundles else None, letters, compact)
            if pushed := self._chain.push(push.links, "" if push.is_compaction else tip, tip):
                self._note_push(push, pushed)
                done = replace(self._result(), sent=push.commits, pushed=True)
                return replace(done, compacted=push.is_compaction and bool(tip))
        raise RemoteError(f"others pushed first {MAX_ATTEMPTS} times in a row; try again")

    def save(self, error: str = "", *, is_refused: bool = False, is_deferred: bool = False) -> None:
        """Stores the position and the outcome. An idle poll writes at most once a minute."""
        now, is_member = self._log.clock(), self._team.member(self._team.node) is not None
        owes_key = is_member and not self.summary.lockout and self._lacks_member_key()
        with self._log.database.writing() as db:
            if self._log.mesh != self._mesh:
                return
            position.save(db, self.position)
            covered = tuple(sorted(head.hex() for head in self.summary.covered()))
            old = state.read(db)
            lockout = self.summary.lockout
            if lockout == state.NOT_YET_FOR_US and not (is_member and self._is_new(old)):
                lockout = state.NOT_FOR_US
            is_shut_out = lockout == state.NOT_FOR_US
            if is_shut_out:  # members may drop what this node has pushed
                covered = old.covered
            new = old._replace(covered=covered, is_shut_out=is_shut_out, owes_key=owes_key)
            new = new._replace(shut_out_at=self.position.unreadable_at if is_shut_out else 0)
            error = error or lockout
            if is_deferred and old.is_refused and error in ("", state.NOT_YET_FOR_US):
                state.write(db, new)  # only a push can show that the host takes them again
                return
            new = new._replace(error=error, is_refused=is_refused)
            if error:
                new = new._replace(failed_at=now)
            elif new != old or abs(now - old.succeeded_at) >= times.MINUTE:
                new = new._replace(succeeded_at=now)
            state.write(db, new)

    def _is_new(self, old: state.State) -> bool:
        """Returns whether this node has never read the chain, nor had an introduction dropped."""
        standing = 1 if self.summary.ends else 0
        return not (old.succeeded_at or old.is_shut_out or self.position.introductions > standing)

    def _result(self) -> Exchanged:
        return Exchanged(
            received=self._received,
            problems=tuple(self.position.problems),
            unsent=len(Packer(self._team, self.summary).lacking),
            unreadable=self.summary.unreadable,
            moved_at=self.position.moved_at,
        )

    def _catch_up(self, tip: str) -> None:
        """Reads up to `tip`, and offers the open letters, unless nothing has changed."""
        at, old, now = self.position, self.summary, self._log.clock()
        with self._log.reading() as db:
            has_grown = last_commit(db) != at.last_commit
            is_intact = history.holds(db, frozenset(old.covered()))  # not so after a repair
        if tip != old.tip or not is_intact or (has_grown and old.has_orphans):
            self._read(tip, is_intact and not old.has_orphans)
        if tip != old.tip or now < at.moved_at:
            at.moved_at = now
        if self.summary.last_unreadable != old.last_unreadable:
            at.unreadable_at = now
        is_incomplete = self.summary.unreadable or self.summary.has_orphans
        at.incomplete_since = (at.incomplete_since or now) if is_incomplete else 0
        if tip and not self.summary.unreadable:
            at.introductions = 0
        if tip != old.tip or has_grown:
            letters = [link for link in self.summary.letters if self._is_open(link)]
            self.summary.letters = letters[-MAX_OPEN_LETTERS:]
        with self._log.reading() as db:
            at.last_commit = last_commit(db)

    def _read(self, tip: str, can_resume: bool) -> None:
        """Reads the new links, or else the whole chain. A failure leaves the position as it was."""
        old = self.summary
        links = self._chain.links(tip, old.before_tip) if tip else []
        if links and links[0].id == old.tip:
            links = links[1:]
            reader = self._resume(links) if can_resume else None
            reader = reader or self._read_whole(self._chain.links(tip))
        else:  # The chain has been rewound, replaced or lost.
            links = self._chain.links(tip) if tip and old.before_tip else links
            reader = self._read_whole(links)
            self.position.posted, self.position.incomplete_since = [], 0
        self.position.summary = reader.summary
        if reader.summary.is_ours or not reader.summary.is_foreign:
            new = {link.id for link in links}.difference(self.position.reported)
            self._report({link: why for link, why in reader.problems.items() if link in new})

    def _report(self, skipped: Mapping[str, str]) -> None:
        """Adds a line for each skipped link, by its id. Past a screenful, they are counted."""
        at = self.position
        at.reported = [*at.reported, *skipped][-_MAX_REPORTED:]
        lines = [
            f"skipped bundle {link[:12]} of the remote: it {skipped[link]}" for link in skipped
        ]
        if len(lines) > _MAX_PROBLEMS:
            shown = _MAX_PROBLEMS - 1
            lines[shown:] = [f"skipped {len(lines) - shown:,} more bundles of the remote"]
        at.problems = [*at.problems, *lines][-_MAX_PROBLEMS:]

    def _resume(self, links: Sequence[Link]) -> Reader | None:
        summary = replace(self.summary, letters=list(self.summary.letters))
        reader = Reader(self._team, self._chain, self._keys, summary)
        try:
            reader.read(links)
        except NeedsWholeChainError:
            return None
        finally:
            self._received += reader.received
        return reader

    def _read_whole(self, links: Sequence[Link]) -> Reader:
        """Reads all links, and again while that brings parents for commits that had none."""
        for _ in range(_MAX_PASSES):
            reader = Reader(self._team, self._chain, self._keys, Summary())
            reader.read(links)
            self._received += reader.received
            if not (reader.summary.has_orphans and reader.received):
                break
        return reader

    def _require_standing(self) -> None:
        """Raises if the ref is another mesh's, or this node knows that it is revoked."""
        if self.summary.is_foreign and not self.summary.is_ours:
            raise RemoteError(
                "the remote's ref holds another mesh, or this one from before it was refounded;"
                " choose another ref, or delete that one on the host if no one needs it"
            )
        if self._team.keys.public_key in self._team.revoked_keys():
            raise MembershipError(
                f"{self._team.name} has been revoked from this mesh; join from a new folder"
            )

    def _letter(self, link: Link) -> bytes | None:
        """Returns what a letter says, or None if it is not for us. Raises BadBundleError."""
        sealed = envelope.parse(self._mesh, self._chain.read(link))
        if not (key := sealed.unwrap(self._keys)):
            return None
        if len(letter := sealed.open(key)) > MAX_LETTER_BYTES:
            raise BadBundleError("is too long for a letter")
        return letter

    def _is_open(self, link: Link) -> bool:
        try:
            letter = self._letter(link)
        except BadBundleError:
            return False
        return letter is None or self._guests.on_letter(letter)

    def _unposted(self) -> list[bytes]:
        """Returns our letters that the chain lacks, if we know of any member to seal them to.

        A chain with no sound bundle gets none: the members may have left it, and deleted the ref.
        """
        letters = dict.fromkeys(self._guests.outbox() if self._members() else ())
        if not (self.summary.ends or self._team.member(self._team.node)):
            return []
        return [each for each in letters if sha256(each).hexdigest() not in self.position.posted]

    def _members(self) -> list[bytes]:
        return [member.encryption_key for member in self._team.members() if not member.revoked]

    def _has_bundles(self, packer: Packer, compact: bool) -> bool:
        """Returns whether we owe the chain commits, a key or a compaction."""
        at, summary = self.position, self.summary
        if self._team.member(self._team.node) is None:
            return False
        if summary.lockout and not summary.ends and at.introductions:
            # A revoked node is never answered, and must not push its whole log again and again.
            pause = retry.back_off(times.HOUR, GRACE, at.introductions - 1)
            if 0 <= self._log.clock() - at.introduced_at < pause:
                return False
        # Nodes may disagree about the guests, so only one that no bundle is sealed to gets a push.
        guests = {bundles.fingerprint(each).hex() for each in self._guests.recipients()}
        lacks_key = self._lacks_member_key() or not guests.issubset(summary.readers)
        return bool(packer.lacking) or lacks_key or self._compacts(compact)

    def _lacks_member_key(self) -> bool:
        """Returns whether the chain ends in a bundle that some member cannot open."""
        members = {bundles.fingerprint(each).hex() for each in self._members()}
        return any(not members.issubset(end.readers) for end in self.summary.ends)

    def _compacts(self, is_wanted: bool) -> bool:
        """Returns whether a compaction is due, and would destroy nothing that it must not."""
        summary, since = self.summary, self.position.incomplete_since
        if summary.lockout:
            return False
        revoked = {key.hex() for key in self._team.revoked_keys()}
        if summary.is_tainted or not revoked.isdisjoint(summary.signers):
            return True
        if since and self._log.clock() - since < GRACE:
            return False
        loose = summary.loose_bytes - sum(link.size + LINK_BYTES for link in summary.letters)
        is_large = loose > max(LOOSE_BYTES, LOOSE_SHARE * summary.dense_bytes)
        is_stale = summary.is_stale or self._can_fill_in()
        return is_wanted or is_large or is_stale or not summary.ends

    def _can_fill_in(self) -> bool:
        """Returns whether we hold a payload that the chain has erased without a purge."""
        with self._log.reading() as db:
            sources = history.payload_sources(db, map(bytes.fromhex, self.summary.erased))
        return any(sources.values())

    def _prepare(self, packer: Packer | None, letters: list[bytes], compact: bool) -> _Push:
        links, is_compaction, commits = [], False, 0
        if packer:
            commits = len(packer.lacking)
            is_compaction = self._compacts(compact) or (self._compacts(True) and packer.has_purge())
            if is_compaction:
                packer = Packer(self._team, Summary())
        # The roster is read after the commits were chosen, so a revocation among them counts.
        members = self._members()
        if packer:
            links = packer.pack(sorted({*members, *self._guests.recipients()}), self._random)
        kept: dict[bytes, None] = {}
        for link in self.summary.letters if is_compaction else ():
            if (letter := self._letter(link)) is None:
                links.append(self._chain.read(link))
            else:
                kept[letter] = None
        for letter in kept | dict.fromkeys(letters):
            links.append(seal_letter(self._mesh, letter, members, self._random))
        return _Push(links, is_compaction, commits, letters)

    def _note_push(self, push: _Push, tip: str) -> None:
        at = self.position
        if self.summary.lockout and not self.summary.ends and push.commits:
            at.introductions += 1
            at.introduced_at = self._log.clock()
        self._catch_up(tip)
        at.posted += [sha256(letter).hexdigest() for letter in push.letters]


@contextmanager
def alone(database: Path | None, patience_seconds: float) -> Iterator[None]:
    """Holds the lock on a node's exchanges, which the OS frees if the process dies."""
    if database is None:
        yield
        return
    try:
        lock = os.open(path := database.with_name("exchange.lock"), os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise StorageError(f"cannot open {path}: {error.strerror}") from error
    try:
        deadline = time.monotonic() + patience_seconds
        while not system.try_lock(lock):
            if time.monotonic() >= deadline:
                raise BusyError("this node is already exchanging with the remote; try again soon")
            time.sleep(_LOCK_RETRY_SECONDS)
        yield
    finally:
        os.close(lock)
