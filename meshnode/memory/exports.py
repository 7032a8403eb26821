"""Marks in an export. They ride in the key `marks` of an occurrence, which older readers ignore."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from meshnode.base.dates import parse_time
from meshnode.errors import InputError
from meshnode.log.events import Event, encode_payload, new_event
from meshnode.memory import marks
from meshnode.memory.marks import MarkType
from meshnode.memory.vocabulary import parse_word

_MARKS = frozenset(MarkType)


def with_marks(events: Iterable[dict[str, Any]]) -> Iterator[dict[str, object]]:
    """Yields the occurrences among exported events, each with the marks that followed it."""
    last: dict[str, Any] | None = None
    waiting: list[dict[str, Any]] = []
    for event in events:
        if event["type"] in _MARKS:
            try:
                marks.from_payload(MarkType(event["type"]), event["data"])
            except InputError:  # no node applies it
                continue
            waiting.append(event)
            continue
        if last is not None:
            yield last | {"marks": waiting} if waiting else last
            waiting = []
        last = event
    if last is not None:
        yield last | {"marks": waiting} if waiting else last


def relinked(occurrence: object, new_ids: Mapping[str, str]) -> object:
    """An occurrence whose `replaces` and `confirms` follow the ids that masking has changed."""
    if not new_ids or not isinstance(occurrence, dict):
        return occurrence
    if not isinstance(given := occurrence.get("data"), dict):
        return occurrence
    data = dict(given)
    if isinstance(data.get("replaces"), list):
        data["replaces"] = [new_ids.get(str(each), each) for each in data["replaces"]]
    if isinstance(data.get("confirms"), str):
        data["confirms"] = new_ids.get(data["confirms"], data["confirms"])
    return occurrence if data == given else occurrence | {"data": data}


def read_marks(given: object, new_ids: dict[str, str]) -> Iterator[Event]:
    """Makes the events of an occurrence's `marks`.

    `new_ids` has the ids that masking has changed, and gains those of the marks that name one.
    """
    if not isinstance(given, list):
        raise InputError("marks: expected a list, as `meshnode export` writes it")
    for mark in given:
        if not isinstance(mark, Mapping) or not isinstance(data := mark.get("data"), dict):
            raise InputError("marks: each has a type, at and data")
        type_, at = parse_word(MarkType, mark.get("type")), parse_time(mark.get("at"))
        marks.from_payload(type_, data)
        fields = [f for f in ("events", "undoes") if isinstance(data.get(f), list)]
        renamed = data | {f: [new_ids.get(str(id_), id_) for id_ in data[f]] for f in fields}
        was, event = (
            new_event(type_.value, at, encode_payload(each), local=bool(mark.get("private")))
            for each in (data, renamed)
        )
        new_ids[was.id.hex()] = event.id.hex()
        yield event
