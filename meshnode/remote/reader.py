"""Reads links oldest first: stores their commits, and sums up what the chain holds.

A bundle is *sound* if a current member signed it, all that it builds on is sound and earlier in the
chain, and we hold its heads once its commits are stored. Only sound bundles count as held by the
chain, so whatever a bad link should have carried is pushed again.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from meshnode.errors import InputError, MembershipError
from meshnode.log import history, signatures
from meshnode.log.commits import Commit, InvalidCommitError
from meshnode.log.staging import Staging
from meshnode.remote import bundles, envelope
from meshnode.remote.bundles import Bundle, Flag
from meshnode.remote.chain import MAX_BUNDLE_BYTES, Chain, Link
from meshnode.remote.envelope import (
    BadBundleError,
    Envelope,
    ForeignBundleError,
    Kind,
    NewerBundleError,
)
from meshnode.remote.position import End, Summary
from meshnode.remote.state import NOT_FOR_US, NOT_YET_FOR_US
from meshnode.team.keys import node_id
from meshnode.team.membership import Team
from meshnode.team.roster import REVOKED, parse_statement

LINK_BYTES = 400  # About what git adds to a bundle: a commit and a tree.

_DENSE_BYTES = 64_000
_MAX_WITHHELD_BYTES = 64 << 20
_MAX_ERASED = 1000  # One that a node can fill in is enough: its compaction brings all that it has.


class NeedsWholeChainError(Exception):
    """A link cannot be judged from the summary of those before it."""


class Reader:
    """One pass over the links that follow `summary.tip`, which brings the summary up to date."""

    def __init__(
        self, team: Team, chain: Chain, keys: Sequence[X25519PrivateKey], summary: Summary
    ) -> None:
        self.summary = summary
        self.received = 0  # commits that were new
        self.problems: dict[str, str] = {}  # why each link was skipped, by its id
        self._team, self._log, self._mesh = team, team.log, team.log.mesh
        self._chain, self._keys = chain, keys
        self._is_whole = not summary.tip
        self._handed_on: dict[bytes, bytes] | None = None  # keys by label, once any is needed
        self._parents: dict[str, str] = {}  # of this pass's links, by id
        self._seen: set[bytes] = set()  # the keys of this pass's bundles
        self._sound: set[bytes] = set()
        self._unfinished: list[tuple[Link, bytes, Bundle]] = []  # the start of a batch, with keys
        self._withheld: dict[bytes, Commit] = {}  # from revoked members' bundles
        self._withheld_bytes = 0
        self._erased = list(map(bytes.fromhex, summary.erased))  # event ids

    def read(self, links: Sequence[Link]) -> None:
        """Reads the links. Raises NeedsWholeChainError only if it started from a summary."""
        summary = self.summary
        self._parents = {link.id: parent.id for parent, link in pairwise(links)}
        for index, link in enumerate(links):
            summary.loose_bytes += link.size + LINK_BYTES
            try:
                self._read(links, index)
            except BadBundleError as error:
                self.problems[link.id] = str(error)
            summary.before_tip, summary.tip = summary.tip, link.id
        self._drop_unfinished()
        with self._log.reading() as db:
            unpurged = history.payload_sources(db, self._erased)
        summary.erased = sorted(event.hex() for event in unpurged)[:_MAX_ERASED]

    def _read(self, links: Sequence[Link], index: int) -> None:
        link, summary = links[index], self.summary
        try:
            sealed = self._envelope(link)
        except ForeignBundleError:
            summary.is_foreign = True
            raise
        except NewerBundleError as error:
            self._note_unreadable(link, f"a bundle on the remote {error}")
            raise
        summary.is_ours = True
        if sealed.kind is Kind.LETTER:
            summary.letters.append(link)
            return
        if key := sealed.unwrap(self._keys) or self._key_from_later(sealed.label, links, index):
            self._read_bundle(link, key, bundles.verify(self._mesh, key, sealed.open(key)))
        else:
            # Whoever pushed after a sound bundle, even one of ours, could have heard of us.
            self._note_unreadable(link, NOT_FOR_US if summary.signers else NOT_YET_FOR_US)

    def _envelope(self, link: Link) -> Envelope:
        if link.size > MAX_BUNDLE_BYTES:
            raise BadBundleError(f"has {link.size:,} bytes, and the limit is {MAX_BUNDLE_BYTES:,}")
        return envelope.parse(self._mesh, self._chain.read(link))

    def _note_unreadable(self, link: Link, why: str) -> None:
        self.summary.is_ours = True
        self.summary.unreadable += 1
        self.summary.last_unreadable, self.summary.lockout = link.id, why

    def _key_from_later(self, label: bytes, links: Sequence[Link], index: int) -> bytes | None:
        """Returns a key that a later bundle hands on. The first call collects all, newest first."""
        if self._handed_on is None:
            keys: dict[bytes, bytes] = {}
            self._handed_on = keys
            for link in reversed(links[index + 1 :]):
                with suppress(BadBundleError):
                    sealed = self._envelope(link)
                    key = keys.get(sealed.label) or sealed.unwrap(self._keys)
                    if key and sealed.kind is Kind.BUNDLE:
                        previous = bundles.verify(self._mesh, key, sealed.open(key)).previous
                        keys.update({envelope.label_of(each): each for each in previous})
        return self._handed_on.get(label)

    def _read_bundle(self, link: Link, key: bytes, bundle: Bundle) -> None:
        """Collects the pieces of a batch, and reads the batch at its last."""
        if key in self._seen:
            raise BadBundleError("is a replay of an earlier bundle")
        self._seen.add(key)
        if self._unfinished:
            _, last_key, last = self._unfinished[-1]
            if (bundle.previous, bundle.signer) != ((last_key,), last.signer):
                self._drop_unfinished()
        self._unfinished.append((link, key, bundle))
        if Flag.UNFINISHED not in bundle.flags:
            parts, self._unfinished = self._unfinished, []
            self._read_batch(parts)
        elif sum(len(each.piece) for *_, each in self._unfinished) > bundles.MAX_BATCH_BYTES:
            self._drop_unfinished()

    def _drop_unfinished(self) -> None:
        for link, _, _ in self._unfinished:
            self.problems[link.id] = "is part of a batch whose end is missing"
            self.summary.is_stale = True
        self._unfinished = []

    def _read_batch(self, parts: Sequence[tuple[Link, bytes, Bundle]]) -> None:
        (first_link, _, first), (_, key, last) = parts[0], parts[-1]
        pieces = [bundle.piece for *_, bundle in parts]
        follows = self._follows(first, first_link)
        if not follows and not self._is_whole:
            raise NeedsWholeChainError
        try:
            if not self._take(last, pieces):
                return
        except InvalidCommitError as error:
            raise BadBundleError(f"is invalid: {error}") from None
        if not follows:
            self.summary.is_stale = True
            raise BadBundleError("is a replay, or builds on a bundle that was lost or skipped")
        if not self._holds(last.heads):
            raise BadBundleError("lacks commits that it claims to cover")
        self._count_as_sound(first, last, key)
        size = sum(link.size + LINK_BYTES for link, _, _ in parts)
        if Flag.COMPACTED in last.flags or size >= _DENSE_BYTES:
            self.summary.loose_bytes -= size
            self.summary.dense_bytes += size

    def _follows(self, bundle: Bundle, link: Link) -> bool:
        """Returns whether all that a bundle builds on is sound, and it is where it was pushed."""
        if not bundle.previous:
            return self._is_whole and bundle.parent == self._parents.get(link.id, "")
        ends = {bytes.fromhex(end.key) for end in self.summary.ends}
        return all(each in ends or each in self._sound for each in bundle.previous)

    def _count_as_sound(self, first: Bundle, last: Bundle, key: bytes) -> None:
        summary, readers = self.summary, [each.hex() for each in last.readers]
        summary.is_stale |= Flag.PURGES in last.flags or bool(summary.ends and not first.previous)
        summary.ends = [end for end in summary.ends if bytes.fromhex(end.key) not in first.previous]
        summary.ends.append(End(key.hex(), [head.hex() for head in last.heads], readers))
        summary.signers = sorted({*summary.signers, last.signer.hex()})
        summary.readers = sorted({*summary.readers, *readers})
        self._sound.add(key)

    def _take(self, bundle: Bundle, pieces: Sequence[bytes]) -> bool:
        """Stores a batch if a current member signed it. Returns False for a harmless other."""
        commits: list[Commit] | None = None
        if not self._log.heads():  # The first commit needs no signer: its id is the mesh's.
            commits = bundles.unpack(pieces, self._mesh)
            self._store([commit for commit in commits if commit.id == self._mesh])
        if bundle.signer not in self._team.revoked_keys():
            self._require_member(bundle)
            if Flag.ERASED in bundle.flags or self._is_news(bundle):
                commits = commits or bundles.unpack(pieces, self._mesh)
                self._store_vouched(_revocations(commits, bundle.signer), commits)
        if bundle.signer in self._team.revoked_keys():
            self._refuse(bundle, pieces)
            return False
        if bundle.signer != self._team.keys.public_key:
            self.summary.lockout = ""
        if commits is not None:
            parents = [parent for commit in commits for parent in commit.parents]
            self._store_vouched([*bundle.heads, *parents], self._withheld.values())
            self._store(commits)
            events = (event for commit in commits for event in commit.events)
            self._erased += [event.id for event in events if event.payload is None]
        return True

    def _require_member(self, bundle: Bundle) -> None:
        if self._log.heads():
            with suppress(MembershipError):
                self._team.recognise(node_id(bundle.signer), bundle.introduction)
                return
            self.summary.is_stale = True  # A revoked admin's newcomer may hold what was purged.
        raise BadBundleError("is signed by someone who is not a member of this mesh")

    def _is_news(self, bundle: Bundle) -> bool:
        """Returns whether a batch may have a commit or a payload that we lack."""
        with self._log.reading() as db:
            return not self._holds(bundle.heads) or bool(history.unexplained_erasures(db))

    def _holds(self, heads: Iterable[bytes]) -> bool:
        with self._log.reading() as db:
            return history.holds(db, frozenset(heads))

    def _refuse(self, bundle: Bundle, pieces: Sequence[bytes]) -> None:
        """Sets a revoked member's commits aside, in case a current member has built on them."""
        self.summary.is_tainted = True
        if self._holds(bundle.heads):
            return
        if self._withheld_bytes < _MAX_WITHHELD_BYTES:
            for commit in bundles.unpack(pieces, self._mesh):
                self._withheld[commit.id] = commit
                self._withheld_bytes += commit.signed.size
        raise BadBundleError(f"is from {self._team.names()[bundle.signer]}, who has been revoked")

    def _store_vouched(self, ids: Iterable[bytes], among: Iterable[Commit]) -> None:
        """Stores those of `among` that are in the history of the commits with these ids."""
        pending = list(ids)
        others = {commit.id: commit for commit in among} if pending else {}
        found = []
        while pending:
            if commit := others.pop(pending.pop(), None):
                found.append(commit)
                pending += commit.parents
        signatures.authenticate(found, self._mesh)
        self._store(sorted(found, key=lambda commit: commit.depth))
        for commit in found:
            self._withheld.pop(commit.id, None)

    def _store(self, commits: Sequence[Commit]) -> None:
        if commits:
            staging = Staging(self._log)
            self.received += sum(map(len, staging.offer(commits)))
            self.summary.has_orphans |= bool(staging)


def _revocations(commits: Iterable[Commit], signer: bytes) -> list[bytes]:
    """Returns the ids of the commits in which someone else revokes `signer`."""
    found = []
    for commit in commits:
        for event in commit.events:
            if event.kind == REVOKED and commit.author != signer:
                with suppress(InputError):
                    if parse_statement(event).signing_key == signer:
                        found.append(commit.id)
    return found
