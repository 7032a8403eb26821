"""Makes a note's event: finds what its subject means in the work tree, and anchors it there."""

import json
from collections.abc import Mapping
from contextlib import suppress

from meshnode.code import anchors, subjects
from meshnode.code.subjects import Subject
from meshnode.code.tree import WorkTree
from meshnode.errors import InputError
from meshnode.log.events import Event
from meshnode.memory.names import Root, infer_kind, no_root
from meshnode.memory.note_tables import anchored_symbol, text_of
from meshnode.memory.occurrences import Data, to_event, without_secrets
from meshnode.memory.vocabulary import Kind, OccurrenceType


def checked(
    type_: OccurrenceType, data: Mapping[str, object], at: int, private: bool, root: Root = no_root
) -> tuple[Event, Data]:
    """The event of a note as it is given, with its secrets masked, and that event's data."""
    try:
        event, _ = without_secrets(to_event({"type": type_, "data": data}, at, root, private))
    except InputError as error:
        raise InputError(str(error).removeprefix("data.")) from None
    return event, json.loads(event.payload or b"")


def subject_of(data: Data, given: str, tree: WorkTree | None, strict: bool) -> Subject:
    """What a note's subject means. `given` is how its writer spelled it.

    An ambiguous one raises InputError if `strict`, and otherwise stays as it is.
    """
    name = data["subject"]
    as_it_is = Subject("concept", name, None, None, "")
    if data.get("subject_kind", Kind.FILE) != Kind.FILE:
        return as_it_is
    if given.rstrip().endswith("/") and not name.startswith("/"):
        name += "/"
    elif "subject_kind" in data and infer_kind(name) is not Kind.FILE and "::" not in name:
        name = f"./{name}"
    try:
        return subjects.resolve(tree, name)
    except InputError:
        if strict:
            raise
        return as_it_is


def make(
    type_: OccurrenceType,
    data: Data,
    at: int,
    private: bool,
    tree: WorkTree | None,
    subject: Subject,
) -> tuple[Event, Subject]:
    """The event of a note whose data is `checked`, and its subject as that event has it."""
    if subject.scope != "concept":
        data = {key: value for key, value in data.items() if key != "subject_kind"}
        if not data["subject"].startswith(subject.name):
            data.setdefault("given", data["subject"])
        data["subject"] = subject.name
        if infer_kind(subject.name) is not Kind.FILE:
            data["subject_kind"] = Kind.FILE
    event, data = checked(type_, data, at, private)
    if tree is not None and (anchor := anchors.make(tree, subject, text_of(type_, data))):
        with suppress(InputError):  # a long text may leave no room for it
            event, data = checked(type_, data | {"anchor": anchor}, at, private)
    return event, subject._replace(name=data["subject"], symbol=anchored_symbol(data))
