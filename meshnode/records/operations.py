"""A record event's payload: `{"by": writer, "fields": {name: operation}}`.

The writer is there so that equal edits by two nodes are two events. An operation is one of:

    {"value": JSON}      {"count": n, "era": E}           {"add": [JSON...], "era": E}
    {"unset": true}      {"text": base64, "era": E}       {"discard": [JSON...], "era": E}

Operations with one era build one counter, set or text. A field that is made anew gets a new era.

The payload of a twin also has `"twin_of"`, the id of a purged edit, and may have operations under
`"late"`, where the first release does not look. `twins` explains both.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from enum import StrEnum, auto
from typing import Any, NamedTuple

from meshnode.errors import InputError
from meshnode.log.events import decode_payload, encode_payload, purge_target
from meshnode.records import yrs_updates
from meshnode.records.names import check_field

MAX_COUNT = 2**63 - 1


class Backend(StrEnum):
    """The type of a field, which decides how concurrent writes to it merge."""

    VALUE = auto()
    COUNTER = auto()
    SET = auto()
    TEXT = auto()


class Verb(StrEnum):
    """What an operation does. It is also the key of the operation's argument in the payload."""

    VALUE = auto()
    UNSET = auto()
    COUNT = auto()
    ADD = auto()
    DISCARD = auto()
    TEXT = auto()


BACKENDS = {
    Verb.VALUE: Backend.VALUE,
    Verb.UNSET: None,
    Verb.COUNT: Backend.COUNTER,
    Verb.ADD: Backend.SET,
    Verb.DISCARD: Backend.SET,
    Verb.TEXT: Backend.TEXT,
}


class FieldOp(NamedTuple):
    """What one event does to one field."""

    verb: Verb
    argument: Any  # a value, a number, a list of members or a Yrs update
    era: str = ""  # which counter, set or text it is for


class Edit(NamedTuple):
    """A payload, parsed."""

    operations: dict[str, FieldOp]  # by field
    twin_of: bytes | None = None  # in a twin, the purged edit's id; empty in a twin's follow-up


def encode(
    writer: bytes,
    operations: Mapping[str, FieldOp],
    twin_of: bytes | None = None,
    late: Collection[str] = (),
) -> bytes:
    """Returns a payload. `late` names the fields of a twin that the first release is to miss."""
    fields = {
        field: {verb: argument, "era": era} if era else {verb: argument}
        for field, (verb, argument, era) in operations.items()
    }
    mark: dict[str, object] = {} if twin_of is None else {"twin_of": twin_of.hex()}
    if late:
        mark["late"] = {field: fields.pop(field) for field in late}
    return encode_payload({"by": writer.hex(), "fields": fields, **mark})


def decode(payload: bytes) -> dict[str, FieldOp]:
    """Reads a payload's operations, by field. Every node rejects the same ones, with InputError."""
    return parse(payload).operations


def parse(payload: bytes) -> Edit:
    """Reads a whole payload. Raises InputError as `decode` does."""
    given = decode_payload(payload)
    fields, mark = given.get("fields"), given.get("twin_of")
    if not isinstance(fields, dict):
        raise InputError("a record event has an object of fields")
    if isinstance(mark, str) and isinstance(late := given.get("late"), dict):
        fields |= late
    operations = {check_field(field): _operation(each) for field, each in fields.items()}
    if not isinstance(mark, str):
        return Edit(operations)
    if any(each.verb not in (Verb.VALUE, Verb.UNSET, Verb.TEXT) for each in operations.values()):
        raise InputError("a twin has only values, unsets and texts")
    return Edit(operations, purge_target(mark) or b"")


def of_entry(payload: bytes | None) -> Edit:
    """Reads a stored payload. One that is purged or invalid has no operations."""
    with suppress(InputError):
        return Edit({}) if payload is None else parse(payload)
    return Edit({})


def _operation(given: object) -> FieldOp:
    era = given.get("era", "") if isinstance(given, dict) else None
    match given if isinstance(era, str) else None:
        case {"value": value}:
            return FieldOp(Verb.VALUE, value)
        case {"unset": True}:
            return FieldOp(Verb.UNSET, True)
        case {"count": int(count)} if not isinstance(count, bool) and abs(count) <= MAX_COUNT:
            return FieldOp(Verb.COUNT, count, str(era))
        case {"add": list(members)}:
            return FieldOp(Verb.ADD, members, str(era))
        case {"discard": list(members)}:
            return FieldOp(Verb.DISCARD, members, str(era))
        case {"text": str(update)}:
            return FieldOp(Verb.TEXT, yrs_updates.checked(update), str(era))
    raise InputError("an operation on a field is malformed, or comes from a newer meshnode")


def contents(payload: bytes) -> list[Any]:
    """Returns the values, members and texts that an edit writes."""
    return [
        yrs_updates.inserted(each.argument) if each.verb is Verb.TEXT else each.argument
        for each in decode(payload).values()
    ]
