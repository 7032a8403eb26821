"""Turns a caller's edits into the event that makes them, on top of a replica's heads."""

import math
from collections.abc import Mapping
from hashlib import sha256

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.log.events import MAX_NESTING, MAX_PARENTS, MAX_PAYLOAD_BYTES, Event, new_event
from meshnode.records import event_kinds, operations
from meshnode.records.edits import Add, Discard, Increment, Splice, Text, Unset
from meshnode.records.names import check_field, composed
from meshnode.records.operations import MAX_COUNT, Backend, FieldOp, Verb
from meshnode.records.replica import Replica, TextField

MAX_VALUE_NESTING = MAX_NESTING - 4  # the payload wraps a set's member in four levels

_UNSET = FieldOp(Verb.UNSET, True)
_ERA_DIGITS = 16
_HOW_TO_EDIT = {
    Backend.VALUE: "give it a plain value",
    Backend.COUNTER: "increment it",
    Backend.SET: "add to it or discard from it",
    Backend.TEXT: "give it a string",
}


def edit_event(replica: Replica, edits: Mapping[str, object], writer: bytes, now: int) -> Event:
    """Returns the event that makes these edits, by field. Raises InputError for a bad one."""
    if not isinstance(edits, Mapping):
        raise InputError(f"expected a mapping of fields, not {describe(edits)}")
    # A record that is written after its deletion starts afresh.
    stale = [] if replica.exists else filter(replica.contenders, replica.writes)
    drafted = dict.fromkeys(stale, _UNSET)
    seed = b"".join((writer, now.to_bytes(8, signed=True), *sorted(replica.heads)))
    for given, edit in edits.items():
        field = check_field(composed(given))
        try:
            drafted[field] = _operation(replica, field, edit, seed)
        except InputError as error:
            raise InputError(f"{replica.name}: field {describe(field)}: {error}") from None
    return _event(event_kinds.EDIT, replica, operations.encode(writer, drafted), now)


def delete_event(replica: Replica, writer: bytes, now: int) -> Event:
    """Returns the event that deletes the record."""
    return _event(event_kinds.DELETE, replica, operations.encode(writer, {}), now)


def _event(kind: str, replica: Replica, payload: bytes, now: int) -> Event:
    heads = sorted(replica.heads.values(), key=lambda head: (head.is_delete, head.id))
    parents = [head.id for head in heads[:MAX_PARENTS]]
    subject = str(replica.name)
    return new_event(kind, now, payload, subject=subject, parents=parents, local=replica.private)


def _operation(replica: Replica, field: str, edit: object, seed: bytes) -> FieldOp:
    contenders = replica.contenders(field) if replica.exists else []
    current = contenders[0] if contenders else None

    def era(backend: Backend) -> str:
        """Returns the era to write to. Raises InputError if the field has another back end.

        Nodes that make a field anew from the same state choose the same era, and so merge.
        """
        if current is None:
            writes = replica.writes.get(field)
            return writes[0].id[:_ERA_DIGITS] if writes else ""
        if current.backend != backend:
            how = _HOW_TO_EDIT[Backend(str(current.backend))]
            raise InputError(
                f"it is a {current.backend}, not a {backend}; {how}, or unset it first"
            )
        return str(current.content)

    if isinstance(edit, str) and current and current.backend == Backend.TEXT:
        edit = Text(edit)
    match edit:
        case Unset():
            return _UNSET
        case Increment(by):
            if type(by) is not int or abs(by) > MAX_COUNT:
                raise InputError(
                    f"a counter moves by a whole number of 64 bits, not {describe(by)}"
                )
            return FieldOp(Verb.COUNT, by, era(Backend.COUNTER))
        case Add(members) | Discard(members):
            verb = Verb.ADD if isinstance(edit, Add) else Verb.DISCARD
            return FieldOp(verb, [checked(each) for each in members], era(Backend.SET))
        case Text() | Splice():
            text_era = era(Backend.TEXT)
            text = replica.accumulator(field, Backend.TEXT, text_era)
            assert isinstance(text, TextField)
            return FieldOp(Verb.TEXT, _text_update(text, edit, seed), text_era)
    if current and current.backend != Backend.VALUE:
        era(Backend.VALUE)
    return FieldOp(Verb.VALUE, checked(edit))


def _text_update(text: TextField, edit: Text | Splice, seed: bytes) -> str:
    """Returns the Yrs update that makes this edit to a text's document."""
    from meshnode.records import text_drafts, yrs_text

    inserted = edit.content if isinstance(edit, Text) else edit.insert
    if not isinstance(inserted, str):
        raise InputError(f"expected text, not {describe(inserted)}")
    checked(inserted)
    content, document, *_ = text.state
    seed = sha256(seed + repr(edit).encode()).digest()
    if isinstance(edit, Text):
        return text_drafts.edit(content, document, seed, yrs_text.differences(content, inserted))
    start = len(content) if edit.start is None else edit.start
    is_whole = type(start) is int and type(edit.delete) is int
    if not is_whole or not 0 <= start <= start + edit.delete <= len(content):
        raise InputError(f"the splice is outside the text, which has {len(content):,} characters")
    return text_drafts.edit(content, document, seed, [(start, start + edit.delete, inserted)])


def checked(value: object, depth: int = 0) -> object:
    """Returns the value as plain JSON, with lists for tuples, or raises InputError."""
    match value:
        case str() if value.isascii() and len(value) <= MAX_PAYLOAD_BYTES:  # as most are
            return value
        case float() if not math.isfinite(value):
            raise InputError(f"{value} is not a JSON number")
        case int() if value.bit_length() > 1024:
            raise InputError("a number has more than 1,024 bits; store it as text")
        case str() if len(value) > MAX_PAYLOAD_BYTES:
            raise InputError(f"the text is past the limit of {MAX_PAYLOAD_BYTES:,} bytes")
        case str() if value != value.encode(errors="replace").decode():
            raise InputError("the text is not valid Unicode (it has a lone surrogate)")
        case None | int() | float() | str():
            return value
        case list() | tuple() | Mapping() if depth >= MAX_VALUE_NESTING:
            raise InputError(f"the value is nested more than {MAX_VALUE_NESTING} levels deep")
        case list() | tuple():
            return [checked(item, depth + 1) for item in value]
        case Mapping() if all(isinstance(name, str) for name in value):
            return {checked(name): checked(item, depth + 1) for name, item in value.items()}
        case Mapping():
            raise InputError("the keys of a JSON object are text")
    raise InputError(f"{describe(value)} is not a JSON value")
