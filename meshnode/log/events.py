"""Events: what the log is made of. An event's id depends on its content and on nothing else."""

import json
import re
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.base.hashes import sha256
from meshnode.errors import InputError

ID_BYTES = 32
MAX_PAYLOAD_BYTES = 1 << 20
MAX_NESTING = 32
MAX_KIND_BYTES = 64
MAX_SUBJECT_BYTES = 1024
MAX_PARENTS = 1024

PURGE = "log.purge"

_JSON_BLANKS = " \t\n\r"
_FIXED_FIELDS = struct.Struct(">qHH")
_CANONICAL = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, sort_keys=True, separators=(",", ":")
)


class Event(NamedTuple):
    """An event, with its payload as bytes. `digest` is the payload's hash."""

    id: bytes
    kind: str
    at: int
    subject: str
    parents: tuple[bytes, ...]
    digest: bytes
    payload: bytes | None  # None once purged
    local: bool = False  # in no commit: it never leaves this machine

    @property
    def size(self) -> int:
        """An upper bound on the bytes that the event adds to a commit."""
        header = 160 + 4 * len(self.subject) + (ID_BYTES + 2) * len(self.parents)
        return header + len(self.payload or b"")


def new_event(
    kind: str,
    at: int,
    payload: bytes,
    *,
    subject: str = "",
    parents: Iterable[bytes] = (),
    local: bool = False,
) -> Event:
    """Makes an event. Raises InputError past a limit, so that what is accepted also replicates."""
    return assemble(
        kind, at, subject, tuple(sorted(parents)), sha256(payload).digest(), payload, local
    )


def assemble(
    kind: str,
    at: int,
    subject: str,
    parents: tuple[bytes, ...],
    digest: bytes,
    payload: bytes | None,
    local: bool = False,
) -> Event:
    """Checks the limits, which are the same for our own events and a peer's, and adds the id."""
    try:
        kind_bytes, subject_bytes = kind.encode(), subject.encode()
    except UnicodeEncodeError:
        raise _not_unicode() from None
    if payload is not None and len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(
            f"the payload is {len(payload):,} bytes and the limit is {MAX_PAYLOAD_BYTES:,}"
        )
    if not 0 < len(kind_bytes) <= MAX_KIND_BYTES:
        raise InputError(f"an event's kind takes 1 to {MAX_KIND_BYTES} bytes")
    if len(subject_bytes) > MAX_SUBJECT_BYTES:
        raise InputError(f"an event's subject takes at most {MAX_SUBJECT_BYTES:,} bytes")
    if not times.EARLIEST <= at <= times.LATEST:
        raise InputError("an event's time must be in the years 1 to 9999")
    if len(digest) != ID_BYTES or (parents and not are_ids(parents)):
        raise InputError(f"an event has a digest and up to {MAX_PARENTS:,} distinct parent ids")
    # A private event and a shared one with the same content are two events.
    domain = b"meshnode local event\0" if local else b"meshnode event\0"
    fixed = _FIXED_FIELDS.pack(at, len(kind_bytes), len(subject_bytes))
    content = b"".join((domain, fixed, kind_bytes, subject_bytes, digest, *parents))
    return Event(sha256(content).digest(), kind, at, subject, parents, digest, payload, local)


def are_ids(parents: tuple[bytes, ...]) -> bool:
    return len({*parents}) == len(parents) <= MAX_PARENTS and {*map(len, parents)} <= {ID_BYTES}


def split_ids(joined: bytes, size: int = ID_BYTES) -> tuple[bytes, ...]:
    return tuple(joined[start : start + size] for start in range(0, len(joined), size))


def bound_to(author: bytes) -> str:
    """The subject of an event that only `author` may commit, and that no one may purge."""
    return "@" + author.hex()


def is_bound(subject: str) -> bool:
    """Returns whether a subject is one that `bound_to` made."""
    return subject.startswith("@")


def purge_target(subject: str) -> bytes | None:
    """The id that a purge with this subject erases."""
    return bytes.fromhex(subject) if re.fullmatch("[0-9a-f]{64}", subject) else None


def encode_payload(value: object) -> bytes:
    """Returns canonical JSON: equal values give equal bytes, and so equal event ids."""
    try:
        payload = _CANONICAL.encode(value).encode()
    except RecursionError:
        raise _too_deep() from None
    except UnicodeEncodeError:
        raise _not_unicode() from None
    except (TypeError, ValueError) as error:
        raise InputError(f"the value cannot be stored as JSON: {error}") from None
    _check_nesting(value, payload)
    return payload


def decode_payload(payload: bytes) -> dict[str, Any]:
    """Reads a JSON object. Every node refuses the same payloads, whatever its Python's limits."""
    try:
        text = payload.decode().strip(_JSON_BLANKS)
        value, end = _STRICT.raw_decode(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError:
        raise InputError("the payload is not valid JSON") from None
    if end != len(text):
        raise InputError("the payload is not valid JSON")
    if not isinstance(value, dict):
        raise InputError("the payload is not a JSON object")
    _check_nesting(value, payload)
    if "\\" in text and ("\\ud" in text or "\\uD" in text):
        encode_payload(value)  # refuses an escaped lone surrogate
    return value


def _check_nesting(value: object, payload: bytes) -> None:
    if payload.count(b"[") + payload.count(b"{") <= MAX_NESTING:
        return
    level = [value]
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list | tuple)
            for child in (parent.values() if isinstance(parent, dict) else parent)
        ]
    if any(isinstance(child, dict | list | tuple) for child in level):
        raise _too_deep()


def _too_deep() -> InputError:
    return InputError(f"the value is nested more than {MAX_NESTING} levels deep")


def _not_unicode() -> InputError:
    return InputError("the text is not valid Unicode (it has a lone surrogate)")


def _finite(text: str) -> float:
    number = float(text)
    if number - number != 0:
        raise ValueError(f"{text} is not finite")
    return number


_STRICT = json.JSONDecoder(parse_constant=_finite, parse_float=_finite)
