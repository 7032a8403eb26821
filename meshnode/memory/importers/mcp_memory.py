"""Reads the file of the reference MCP memory server: entities with observations, and relations."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.log.events import Event
from meshnode.memory.contexts import Context, Source
from meshnode.memory.names import infer_kind, name_from_text
from meshnode.memory.occurrences import as_stored, kind_of
from meshnode.memory.vocabulary import OccurrenceType, Relation, parse_word

_ENTITY_FIELDS = ("type", "name", "entityType", "observations")
_RELATION_FIELDS = ("type", "from", "to", "relationType")


def is_item(value: object) -> bool:
    """Whether a JSON value is a line of that file, or the whole graph as `read_graph` gives it."""
    if not isinstance(value, dict) or "data" in value:
        return False
    return value.get("type") in ("entity", "relation") or "entities" in value


def notes(item: dict[str, Any], skipped: list[str]) -> Iterator[dict[str, object]]:
    """The data of the `context.learning` occurrences that say all that the item says.

    The server stores whatever a model gives it. So an entity or a relation that has no name is left
    out, and `skipped` is told why.
    """
    if item.get("type") in ("entity", "relation"):
        parts = [(item["type"], item)]
    else:
        parts = [("entity", each) for each in _list(item, "entities")]
        parts += [("relation", each) for each in _list(item, "relations")]
    for kind, part in parts:
        try:
            if not isinstance(part, dict):
                raise InputError(f"expected an object, not {describe(part)}")
            yield from _entity(part) if kind == "entity" else [_relation(part)]
        except InputError as error:
            skipped.append(str(error))


def _entity(item: dict[str, Any]) -> Iterator[dict[str, object]]:
    name = _text(item, "name")
    type_ = _as_text(item.get("entityType")).strip() or "entity"
    subject = {"subject": name_from_text(name)}
    yield {**subject, "text": f"{name} is of type {type_}", **_rest(item, _ENTITY_FIELDS)}
    for observation in map(_as_text, _list(item, "observations")):
        if observation.strip():
            yield {**subject, "text": observation}


def _relation(item: dict[str, Any]) -> dict[str, object]:
    """The note for a relation. One that we have no word for is `learned`; the text has its word."""
    source, target = _text(item, "from"), _text(item, "to")
    word = _as_text(item.get("relationType")).strip() or "relates to"
    relation = Relation.LEARNED
    with suppress(InputError):
        relation = parse_word(Relation, word)
    return {
        "subject": name_from_text(source),
        "relation": relation,
        "target": name_from_text(target),
        "target_kind": infer_kind(target),
        "text": f"{source} {word} {target}",
        **_rest(item, _RELATION_FIELDS),
    }


def _text(item: dict[str, Any], field: str) -> str:
    value = item.get(field)
    if isinstance(value, dict | list | bool) or not (text := _as_text(value).strip()):
        raise InputError(f"{field}: expected a name, not {describe(value)}")
    return text


def _as_text(value: object) -> str:
    """A text as it is, nothing for null, and any other value as JSON."""
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _list(item: dict[str, Any], field: str) -> list[Any]:
    """A field's values. A single one may stand without a list."""
    values = item.get(field) or []
    return values if isinstance(values, list) else [values]


def _rest(item: dict[str, Any], known: tuple[str, ...]) -> dict[str, object]:
    """Keeps, under `imported`, the fields that forks of the server add."""
    rest = {field: value for field, value in item.items() if field not in known}
    return {"imported": rest} if rest else {}


def once(context: Callable[..., Context], events: Iterable[Event]) -> Iterator[Event]:
    """Gives each note that is already stored the date that it has, so that it counts once.

    The file has no dates, and an event's id covers its time. `context` is `Memory.context`.
    """
    known: dict[str, dict[str, list[Source]]] = {}
    first: dict[bytes, Event] = {}
    for event in events:
        data = json.loads(event.payload or b"")
        if (subject := data["subject"]) not in known:
            known[subject] = {}
            kind = kind_of(OccurrenceType.LEARNING, data, "subject")
            for relationship in context(subject, kind=kind, all=True).relationships:
                for source in relationship.sources:
                    known[subject].setdefault(source.text, []).append(source)
        yield first.setdefault(event.digest, as_stored(event, known[subject].get(data["text"], ())))
