"""Commits to and from bytes. `log.proto` describes the format.

Protobuf and cryptography are slow to import, so code that only reads the log never loads this.
"""

from collections.abc import Iterable, Sequence
from hashlib import sha256

from google.protobuf.message import DecodeError

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.log import log_pb2
from meshnode.log.commits import Commit, InvalidCommitError, SignedCommit, Signer
from meshnode.log.events import ID_BYTES, Event, are_ids, assemble, bound_to, is_bound
from meshnode.log.signatures import authenticate, signed_bytes

MAX_BATCH_COMMITS = 4096

_SIGNATURE_BYTES = 64


def sign(
    signer: Signer,
    mesh: bytes,
    events: Sequence[Event],
    *,
    at: int,
    sequence: int = 0,
    previous: bytes = b"",
    heads: Iterable[bytes] = (),
    depth: int = 0,
    guest: bytes = b"",
    cost: int = 0,
) -> Commit:
    """Makes and signs a commit of `events`, on top of `previous` and the other `heads`."""
    others = sorted(head for head in heads if head != previous)
    message = log_pb2.CommitBody(
        author=signer.public_key,
        sequence=sequence,
        previous=previous,
        parents=others,
        depth=depth,
        at=at,
        guest=guest,
        cost=cost,
    )
    for event in events:
        message.events.add(
            kind=event.kind,
            at=event.at,
            payload_digest=event.digest,
            subject=event.subject,
            parents=event.parents,
        )
    body = message.SerializeToString()
    parents = (previous, *others) if previous else tuple(others)
    signature = signer.sign(signed_bytes(mesh, parents, body))
    signed = SignedCommit(body, signature, tuple(event.payload for event in events))
    commit_id = sha256(body + signature).digest()
    lineage = (signer.public_key, sequence, previous, parents, depth)
    return Commit(commit_id, *lineage, at, tuple(events), signed, guest)


def parse(signed: SignedCommit) -> Commit:
    """Reads a commit, and checks all that it says about itself except for its signature."""
    commit_id = sha256(signed.body + signed.signature).digest()
    try:
        return _parse(commit_id, signed)
    except (DecodeError, InputError) as error:
        reason = error if isinstance(error, InputError) else "its body is truncated or garbled"
        raise InvalidCommitError(f"commit {commit_id.hex()[:12]} is malformed: {reason}") from None


def _parse(commit_id: bytes, signed: SignedCommit) -> Commit:
    signed.check_size()
    body = log_pb2.CommitBody.FromString(signed.body)
    # A slice of a repeated field is a list, made several times faster than by iterating.
    author, previous, headers = body.author, body.previous, body.events[:]
    parents = (previous, *body.parents[:]) if previous else tuple(body.parents)
    if len(author) != ID_BYTES or len(signed.signature) != _SIGNATURE_BYTES:
        raise InputError("its author or signature is truncated")
    if not are_ids(parents):
        raise InputError("its parents are too many, or are not distinct ids")
    if not times.EARLIEST <= body.at <= times.LATEST:
        raise InputError("its time is not in the years 1 to 9999")
    if len(headers) != len(signed.payloads):
        raise InputError(f"it has {len(headers)} events and {len(signed.payloads)} payloads")
    events = []
    for header, payload in zip(headers, signed.payloads, strict=True):
        digest, subject = header.payload_digest, header.subject
        if payload is not None and sha256(payload).digest() != digest:
            raise InputError("a payload does not match its digest")
        if subject and is_bound(subject) and (payload is None or subject != bound_to(author)):
            raise InputError("it carries another author's event, or erases one that must stay")
        events.append(
            assemble(header.kind, header.at, subject, tuple(header.parents[:]), digest, payload)
        )
    lineage = (author, body.sequence, previous, parents, body.depth)
    return Commit(commit_id, *lineage, body.at, tuple(events), signed, body.guest)


def cost_of(body: bytes) -> int:
    """Returns how much of its loop budget the reaction that wrote a commit had used."""
    return log_pb2.CommitBody.FromString(body).cost


def pack(commits: Iterable[SignedCommit]) -> bytes:
    """Returns commits as the bytes of one batch."""
    batch = log_pb2.CommitBatch()
    for commit in commits:
        message = batch.commits.add(body=commit.body, signature=commit.signature)
        for index, payload in enumerate(commit.payloads):
            message.payloads.append(payload or b"")
            if payload is None:
                message.erased.append(index)
    return batch.SerializeToString()


def unpack(data: bytes, mesh: bytes) -> list[Commit]:
    """Returns the commits that `pack` wrote, parsed and authenticated."""
    try:
        messages = log_pb2.CommitBatch.FromString(data).commits
    except DecodeError:
        raise InvalidCommitError("a batch of commits is truncated or garbled") from None
    if len(messages) > MAX_BATCH_COMMITS:
        raise InvalidCommitError(f"a batch has more than {MAX_BATCH_COMMITS:,} commits")
    commits = []
    for message in messages:
        payloads: tuple[bytes | None, ...] = tuple(message.payloads[:])
        if message.erased:
            erased = set(message.erased)
            payloads = tuple(None if i in erased else each for i, each in enumerate(payloads))
        commits.append(parse(SignedCommit(message.body, message.signature, payloads)))
    authenticate(commits, mesh)
    return commits
