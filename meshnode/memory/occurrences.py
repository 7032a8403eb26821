"""Checks an occurrence and gives it its canonical form.

Two people who report the same thing must make the same event, so whatever has several spellings
gets one here. Canonical data passes through unchanged, which is how a peer's payload is checked.

An occurrence's *effect* is what it says about the knowledge graph, by the `Shape` of its type.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

from meshnode.base.dates import parse_time
from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.log.events import MAX_PAYLOAD_BYTES, Event, decode_payload, encode_payload, new_event
from meshnode.memory.contexts import Source
from meshnode.memory.names import (
    Edge,
    Entity,
    Root,
    canonical,
    infer_kind,
    name_from_text,
    new_edge,
    new_entity,
    no_root,
)
from meshnode.memory.vocabulary import (
    DEFINITIONS,
    LOCAL_TYPES,
    TARGET_KINDS,
    WRITTEN_PACES,
    Kind,
    Observes,
    OccurrenceType,
    Pace,
    Relation,
    Shape,
    parse_word,
)

MAX_FILES = 10_000

Data = dict[str, Any]

_KEPT_OCCURRENCES = 2048  # more than one step of projecting
_MAX_KEPT_BYTES = 1024

_KNOWN = {
    type_: frozenset({*each.required, *each.optional, "confidence"})
    for type_, each in DEFINITIONS.items()
}
_MAPPINGS = (dict, Mapping)  # the check for a dict is much the quicker
_USUAL_KEYS = frozenset({"type", "at", "data"})
_OTHER_WORDS_FOR_AT = ("time", "timestamp", "date", "datetime", "when", "ts", "created_at")


def to_event(occurrence: object, now: int, root: Root = no_root, private: bool = False) -> Event:
    """Checks an occurrence and makes its event, dated `now` unless it has a time of its own.

    Raises InputError with the name of the field that is wrong.
    """
    if not isinstance(occurrence, _MAPPINGS):
        raise InputError(f"expected an object with type and data, not {describe(occurrence)}")
    if not occurrence.keys() <= _USUAL_KEYS:
        occurrence = _unusual_envelope(occurrence)
    for required in ("type", "data"):
        if occurrence.get(required) is None:
            raise _missing(required, occurrence.keys() - _USUAL_KEYS)
    field = "type"
    try:
        type_ = parse_word(OccurrenceType, occurrence["type"])
        field = "at"
        at = now if occurrence.get("at") is None else parse_time(occurrence["at"])
        field = "private"
        is_local = _flag(occurrence.get("private")) or private or type_ in LOCAL_TYPES
    except InputError as error:
        raise InputError(f"{field}: {error}") from None
    data = canonical_data(type_, occurrence["data"], root)
    try:
        return new_event(str(type_), at, encode_payload(data), local=is_local)
    except InputError as error:
        raise InputError(f"data: {error}") from None


def without_secrets(event: Event) -> tuple[Event, int]:
    """An occurrence's event with its secrets masked, and their number."""
    from meshnode.base import secrets

    text = (event.payload or b"").decode()
    if not secrets.has_cue(text):
        return event, 0
    data, found = secrets.mask_json(json.loads(text))
    if found:
        payload = encode_payload(canonical_data(OccurrenceType(event.kind), data))
        event = new_event(event.kind, event.at, payload, local=event.local)
    return event, found


def as_released(event: Event) -> Event:
    """An occurrence's event as the first release stores it, which masks fewer secrets."""
    from meshnode.base.secrets import mask_json_as_released

    data = mask_json_as_released(json.loads(event.payload or b""))
    payload = encode_payload(canonical_data(OccurrenceType(event.kind), data))
    return new_event(event.kind, event.at, payload, local=event.local)


def as_stored(event: Event, sources: Iterable[Source]) -> Event:
    """The event among `sources` that differs from this one in its time alone, or else this one.

    An event's id covers its time, so this is how input with no date of its own counts once.
    """
    for source in sources:
        twin = new_event(event.kind, source.at, event.payload or b"")
        if twin.id.hex() == source.id:
            return twin
    return event


def _unusual_envelope(occurrence: Mapping[Any, object]) -> dict[str, object]:
    """Reads the keys around `data` in any letter case.

    Unknown keys are ignored, except where that would misdate or publish the occurrence.
    """
    envelope = {_folded(key): value for key, value in occurrence.items()}
    if envelope.get("at") is None:
        for word in _OTHER_WORDS_FOR_AT:
            if envelope.get(word) is not None:
                raise InputError(f"at is missing; is '{word}' meant to be it?")
    envelope["private"] = envelope.get("private") or envelope.get("local")
    return envelope


def canonical_data(type_: OccurrenceType, given: object, root: Root = no_root) -> Data:
    """Checks an occurrence's data, and spells each field in its one way.

    Fields that the type does not have are kept as they are.
    """
    if not isinstance(given, _MAPPINGS):
        raise InputError(f"data: expected an object, not {describe(given)}")
    known, required = _KNOWN[type_], DEFINITIONS[type_].required
    data: Data = {}
    for field, value in given.items():
        if value is None:
            continue
        if field not in known:
            if not isinstance(field, str):
                raise InputError(f"data: a field's name must be text, not {describe(field)}")
            if _folded(field) not in known or _folded(field) in given:
                data[field] = value
                continue
            field = _folded(field)
        if field not in required and _is_blank(value):
            continue
        try:
            data[field] = _READERS[field](value, root)
        except InputError as error:
            raise InputError(f"data.{field}: {error}") from None
    for field in required:
        if field not in data:
            raise _missing(f"data.{field}", data.keys() - known)
    for end in ("subject", "target"):
        if end in known and end in data:
            _settle_name(type_, data, end, root)
    return data


def read_stored(kind: str, payload: bytes) -> tuple[OccurrenceType, Data]:
    """A stored occurrence's type and canonical data, which the caller must not change.

    Projections read the same events in turn, so the results for short ones are kept for a while.
    """
    read = _read_stored if len(payload) <= _MAX_KEPT_BYTES else _read_stored.__wrapped__
    return read(kind, payload)


@lru_cache(_KEPT_OCCURRENCES)
def _read_stored(kind: str, payload: bytes) -> tuple[OccurrenceType, Data]:
    type_ = OccurrenceType(kind)
    return type_, canonical_data(type_, decode_payload(payload))


def relation_of(type_: OccurrenceType, data: Data) -> Relation:
    """The relation of an occurrence's edges."""
    is_given = "relation" in data and "relation" in _KNOWN[type_]
    return Relation(data["relation"]) if is_given else DEFINITIONS[type_].observes.relation


def kind_of(type_: OccurrenceType, data: Data, end: str) -> Kind:
    """The kind of the `subject` or of the `target`: as given, or else as its name suggests."""
    field = f"{end}_kind"
    if field in data and field in _KNOWN[type_]:
        return Kind(data[field])
    if end == "subject":
        return infer_kind(data[end])
    usual = TARGET_KINDS.get(relation_of(type_, data), Kind.CONCEPT)
    return infer_kind(data[end], usual) if end in data and end in _KNOWN[type_] else usual


def _settle_name(type_: OccurrenceType, data: Data, end: str, root: Root) -> None:
    """Makes the `subject` or `target` canonical, and keeps its kind if that would change it."""
    kind, given = kind_of(type_, data, end), data[end]
    try:
        data[end] = canonical(kind, given, root)
    except InputError as error:
        raise InputError(f"data.{end}: {error}") from None
    if data[end] != given and kind_of(type_, data, end) is not kind:
        data[f"{end}_kind"] = kind  # "./configure" is a file, which "configure" no longer shows


def _missing(field: str, strangers: Iterable[object]) -> InputError:
    from difflib import get_close_matches

    names = sorted(name for name in strangers if isinstance(name, str) and len(name) < 40)
    close = get_close_matches(field.removeprefix("data."), names, n=1, cutoff=0.7)
    advice = f"is {describe(close[0])} meant to be it?" if close else "add it"
    return InputError(f"{field} is missing; {advice}")


def _folded(key: object) -> str:
    return key.strip().lower() if isinstance(key, str) else ""


def _is_blank(value: object) -> bool:
    return not value.strip() if isinstance(value, str) else value in ([], (), {})


def _flag(value: object) -> bool:
    if value not in (None, True, False):
        raise InputError(f"expected true or false, not {describe(value)}")
    return bool(value)


def _string(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"expected text, not {describe(value)}")
    if len(value) > MAX_PAYLOAD_BYTES:
        raise InputError(f"the text is past the limit of {MAX_PAYLOAD_BYTES:,} bytes; shorten it")
    if not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            raise InputError("the text is not valid Unicode (it has a lone surrogate)") from None
    return value


def _message(value: object, root: Root) -> str:
    text = _string(value).strip()
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _text(value: object, root: Root) -> str:
    text = _message(value, root)
    if not text:
        raise InputError("the text is empty")
    return text


def _label(value: object, root: Root) -> str:
    return canonical(Kind.MODULE, _string(value))


def _file(value: object, root: Root) -> str:
    return canonical(Kind.FILE, _string(value), root)


def _list(value: object, of: str) -> list[Any]:
    if not isinstance(value, list | tuple | set | frozenset):
        raise InputError(f"expected a list of {of}, not {describe(value)}")
    if len(value) > MAX_FILES:
        raise InputError(f"{len(value):,} {of} are past the limit of {MAX_FILES:,}; split them")
    return list(value)


def _files(value: object, root: Root) -> list[str]:
    files = set()
    for index, file in enumerate(_list(value, "files")):
        try:
            files.add(_file(file, root))
        except InputError as error:
            raise InputError(f"at index {index}, {error}") from None
    return sorted(files)


def _renames(value: object, root: Root) -> list[dict[str, str]]:
    pairs = set()
    for rename in _list(list(value.items()) if isinstance(value, dict) else value, "renames"):
        match rename:
            case [old, new] | {"from": old, "to": new} | {"old": old, "new": new}:
                pairs.add((_file(old, root), _file(new, root)))
            case _:
                raise InputError('write each rename as {"from": OLD, "to": NEW}')
    return [{"from": old, "to": new} for old, new in sorted(pairs)]


def _confidence(value: object, root: Root) -> float:
    if isinstance(value, str) and value.strip().replace(".", "", 1).isdecimal():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise InputError(f"expected a number from 0 to 1, not {describe(value)}")
    return abs(float(value))  # -0.0 would be spelled differently


_READERS: dict[str, Callable[[object, Root], object]] = {
    **dict.fromkeys(("subject", "target", "text", "approach", "reason", "summary", "error"), _text),
    **dict.fromkeys(("task", "tool", "sha"), _label),
    **dict.fromkeys(("subject_kind", "target_kind"), lambda value, _: parse_word(Kind, value)),
    "relation": lambda value, _: parse_word(Relation, value),
    "message": _message,
    "file": _file,
    "files": _files,
    "deleted": _files,
    "renames": _renames,
    "confidence": _confidence,
}


# A larger commit is a sweep, such as a reformatting, and says little about any pair of its files.
MAX_PAIRED_FILES = 20


class Effect(NamedTuple):
    """What an occurrence does to the graph: one observation of each of these entities and edges."""

    pace: Pace | None  # None if it weakens
    entities: Sequence[Entity]
    edges: Sequence[Edge]
    spread: int = 1  # among how many other files a file's co-change is shared


def effect_of(type_: OccurrenceType, data: Data) -> Effect:
    """The entities and edges that an occurrence observes. `data` is canonical."""
    observes = DEFINITIONS[type_].observes
    match observes.shape:
        case Shape.STATEMENT:
            return _statement(type_, data, observes)
        case Shape.EACH_FILE:
            return _each_file(type_, data, observes)
        case Shape.FILE_PAIRS:
            return _file_pairs(data, observes)
        case Shape.ONE_FILE:
            return Effect(observes.pace, [new_entity(Kind.FILE, data["file"])], ())


def _statement(type_: OccurrenceType, data: Data, observes: Observes) -> Effect:
    relation = relation_of(type_, data)
    named = "target" in DEFINITIONS[type_].optional and data.get("target")
    target_name = named or name_from_text(data[observes.target])
    subject = new_entity(kind_of(type_, data, "subject"), data["subject"])
    target = new_entity(kind_of(type_, data, "target"), target_name)
    entities = (subject,) if subject.key == target.key else (subject, target)
    return Effect(WRITTEN_PACES[relation], entities, (new_edge(subject.key, relation, target.key),))


def _each_file(type_: OccurrenceType, data: Data, observes: Observes) -> Effect:
    files = [new_entity(Kind.FILE, name) for name in data["files"]]
    target = new_entity(kind_of(type_, data, "target"), name_from_text(data[observes.target]))
    edges = [new_edge(file.key, observes.relation, target.key) for file in files]
    return Effect(observes.pace, () if observes.pace is None else [*files, target], edges)


def _file_pairs(data: Data, observes: Observes) -> Effect:
    names = data["files"]
    if renames := data.get("renames"):  # a renamed file counts once, under its new name
        old, new = ({each[end] for each in renames} for end in ("from", "to"))
        names = sorted(set(names) - old | new)
    files = [new_entity(Kind.FILE, name) for name in names]
    pairs = combinations(files, 2) if len(files) <= MAX_PAIRED_FILES else ()
    edges = [new_edge(one.key, observes.relation, other.key) for one, other in pairs]
    return Effect(observes.pace, files, edges, spread=max(len(files) - 1, 1))
