"""Makes the links of one push: the commits that the chain lacks as bundles, and letters."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from meshnode.errors import InputError
from meshnode.log import codec, entries, history
from meshnode.log.commits import Commit
from meshnode.log.events import PURGE
from meshnode.remote import bundles, envelope
from meshnode.remote.bundles import Bundle, Flag
from meshnode.remote.chain import MAX_BUNDLE_BYTES, RemoteError
from meshnode.remote.envelope import KEY_BYTES, Kind, Randomness
from meshnode.remote.guests import MAX_LETTER_BYTES
from meshnode.remote.position import Summary
from meshnode.team.membership import Team

_BATCH_BYTES = 2 << 20  # before compression; the commit that passes it is the batch's last
_LEAST_ROOM_BYTES = 100_000


class Packer:
    """Packs what the log holds beyond a chain. For an empty summary, that is a compaction."""

    def __init__(self, team: Team, summary: Summary) -> None:
        self._team, self._log, self._summary = team, team.log, summary
        with self._log.reading() as db:
            covered = history.places(db, summary.covered()).values()
            self.lacking = history.beyond(db, [place.position for place in covered])

    def has_purge(self) -> bool:
        """Returns whether a commit that the chain lacks purges something."""
        return any(map(_has_purge, self._batches()))

    def pack(self, recipients: Collection[bytes], random: Randomness) -> list[bytes]:
        """Returns the sealed bundles: at least one, which hands the chain's keys on."""
        summary, keys, mesh = self._summary, self._team.keys, self._log.mesh
        previous = tuple(bytes.fromhex(end.key) for end in summary.ends)
        readers = tuple(sorted(map(bundles.fingerprint, recipients)))
        introduction = self._team.introduction() if self._lacks_our_admission() else b""
        heads, sealed = summary.covered(), []
        for batch in self._batches() if self.lacking else [[]]:
            heads.update(commit.id for commit in batch)
            heads.difference_update(parent for commit in batch for parent in commit.parents)
            flags = Flag.PURGES if _has_purge(batch) else Flag.NONE
            flags = flags if summary.tip else Flag.COMPACTED
            if any(None in commit.signed.payloads for commit in batch):
                flags |= Flag.ERASED
            claims = (summary.tip, tuple(sorted(heads)), readers, introduction)
            blank = Bundle(keys.public_key, flags, previous, *claims, b"")
            room = MAX_BUNDLE_BYTES - envelope.overhead(len(recipients)) - KEY_BYTES
            pieces = _cut(batch, room - bundles.overhead(blank))
            for number, piece in enumerate(pieces, 1):
                bundle = replace(
                    blank,
                    flags=flags | Flag.UNFINISHED if number < len(pieces) else flags,
                    previous=previous,
                    parent="" if previous else summary.tip,
                    piece=piece,
                )
                key = random(KEY_BYTES)
                content = bundles.sign(keys, mesh, key, bundle)
                sealed.append(envelope.seal(mesh, Kind.BUNDLE, key, content, recipients, random))
                previous = (key,)
        return sealed

    def _batches(self) -> Iterator[list[Commit]]:
        done = 0
        while done < len(self.lacking):
            with self._log.reading() as db:
                positions = self.lacking[done : done + codec.MAX_BATCH_COMMITS]
                signed = history.load(db, positions, _BATCH_BYTES)
            if not signed:
                raise RemoteError("this node joined another mesh during the exchange; try again")
            done += len(signed)
            yield [codec.parse(each) for each in signed]

    def _lacks_our_admission(self) -> bool:
        member = self._team.recognise(self._team.node, b"")
        with self._log.reading() as db:
            event = entries.positions_of(db, [member.admission])[member.admission]
            return entries.carriers(db, [event])[event][0] in self.lacking


def seal_letter(
    mesh: bytes, letter: bytes, recipients: Collection[bytes], random: Randomness
) -> bytes:
    """Returns a letter as a link's content, or raises InputError if it is too long for one."""
    limit = min(MAX_LETTER_BYTES, MAX_BUNDLE_BYTES - envelope.overhead(len(recipients)))
    if len(letter) > limit:
        raise InputError(f"a letter has {len(letter):,} bytes and the limit is {limit:,}; split it")
    return envelope.seal(mesh, Kind.LETTER, random(KEY_BYTES), letter, recipients, random)


def _has_purge(batch: Sequence[Commit]) -> bool:
    return any(event.kind == PURGE for commit in batch for event in commit.events)


def _cut(batch: Sequence[Commit], room: int) -> list[bytes]:
    """Compresses a batch, and cuts it into pieces of at most `room` bytes."""
    if room < _LEAST_ROOM_BYTES:
        raise RemoteError("this mesh has too many members for a remote's bundles; sync it live")
    if not batch:
        return [b""]
    data = bundles.compress(commit.signed for commit in batch)
    return [data[start : start + room] for start in range(0, len(data), room)]
