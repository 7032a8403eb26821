"""Twins: what is written in place of a purged edit, so that what was built on it stays.

A twin has the parents and the time of the edit, and those of its operations that matter to others,
with their content blanked. It follows from the edit alone, so every node writes the same one.

1. Of a text, it keeps where the edit inserted and what it deleted. An unset is kept whole.
2. Of values, it keeps what the collection's owner asks for. Counts and members of sets go.
3. Its operations count as the purged edit's own, in that edit's place in the history.

Two things are there for the first release, which takes a twin for a concurrent edit.

- That would bring back a field or a record that has been removed since. A follow-up to the twin
  removes it again there, and does nothing here.
- Once it has applied a purge with no twin, it has dropped the later edits of the text, and a twin
  would make its tables differ from a rebuild. So a late twin keeps its texts out of its sight.
"""

import sqlite3
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import Event, new_event
from meshnode.records import event_kinds, operations, yrs_updates
from meshnode.records.names import Name
from meshnode.records.operations import BACKENDS, Edit, FieldOp, Verb
from meshnode.records.projection import Stored

# Takes the values that a purged edit wrote, by field, and returns those that its twin writes.
Blanker = Callable[[Mapping[str, Any]], Mapping[str, Any]]

_UNSET = FieldOp(Verb.UNSET, True)


def events_for(
    db: sqlite3.Connection, purged: Sequence[Entry], blankers: Mapping[str, Blanker]
) -> list[Event]:
    """Returns the twins that these edits need. `blankers` are by collection."""
    load = cache(lambda name, local: Stored(db, name, local))
    events, already_purged = [], entries.purged_among(db, [entry.id for entry in purged])
    for entry in (each for each in purged if each.kind == event_kinds.EDIT):
        with suppress(InputError):  # the edit is invalid, or has no room for a twin's mark
            name, edit = Name.parse(entry.subject), operations.of_entry(entry.payload)
            kept = _blanked(edit.operations, blankers.get(name.collection))
            blank = Edit(kept, entry.id if edit.twin_of is None else edit.twin_of)
            twin = _event(event_kinds.EDIT, entry, blank, entry.parents)
            texts = [field for field, each in kept.items() if each.verb is Verb.TEXT]
            late = _event(event_kinds.EDIT, entry, blank, entry.parents, texts)
            if held := entries.positions_of(db, [twin.id, late.id]):
                # A twin that was purged in turn arrives erased, maybe long before its own twin.
                events += [each for each in (twin, late) if each.id in held]
            elif kept and blank.twin_of:
                twin = late if entry.id in already_purged else twin
                events += [twin, *_follow_up(load(name, entry.local), entry, twin, blank)]
    return events


def _blanked(written: Mapping[str, FieldOp], blanker: Blanker | None) -> dict[str, FieldOp]:
    kept, values = {}, {}
    for field, operation in written.items():
        match operation.verb:
            case Verb.TEXT:
                kept[field] = operation._replace(argument=yrs_updates.blanked(operation.argument))
            case Verb.UNSET:
                kept[field] = operation
            case Verb.VALUE:
                values[field] = operation.argument
    with suppress(AttributeError, LookupError, TypeError, ValueError):  # a peer's may be malformed
        blank = blanker(values) if blanker else {}
        kept |= {field: FieldOp(Verb.VALUE, value) for field, value in blank.items()}
    return kept


def _follow_up(stored: Stored, entry: Entry, twin: Event, blank: Edit) -> list[Event]:
    """Returns the event that keeps a twin from undoing a later removal, if there has been one."""
    replica, original = stored.replica, stored.lineage(blank.twin_of or b"")
    if entry.local or original is None:
        return []
    if not replica.exists:
        return [_event(event_kinds.DELETE, entry, Edit({}, b""), [twin.id])]

    def is_removed(field: str, operation: FieldOp) -> bool:
        stays = any(
            write.backend == BACKENDS[operation.verb]
            and (operation.verb is Verb.VALUE or write.content == operation.era)
            for write in replica.contenders(field)
        )
        is_write = operation.verb is not Verb.UNSET
        return is_write and not stays and replica.is_overwritten(field, original, stored.lineage)

    unsets = {field: _UNSET for field, each in blank.operations.items() if is_removed(field, each)}
    return [_event(event_kinds.EDIT, entry, Edit(unsets, b""), [twin.id])] if unsets else []


def _event(
    kind: str, purged: Entry, edit: Edit, parents: Sequence[bytes], late: Sequence[str] = ()
) -> Event:
    # The purged event counts as the writer, so a twin that is purged in turn gets a new one.
    payload = operations.encode(purged.id, *edit, late)
    return new_event(
        kind, purged.at, payload, subject=purged.subject, parents=parents, local=purged.local
    )
