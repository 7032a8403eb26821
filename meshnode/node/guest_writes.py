"""Checks and commits what ephemeral nodes write, be it over a connection or through the remote.

A member commits their events under its own signature and credits the token, so however many jobs
write, the mesh gains no author and no head.
"""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from meshnode.errors import InputError, NotFoundError, PeerError
from meshnode.log import entries
from meshnode.log.events import Event, decode_payload, encode_payload, new_event
from meshnode.log.store import Log
from meshnode.memory import Memory, note_tables
from meshnode.memory.names import no_root
from meshnode.memory.occurrences import canonical_data
from meshnode.memory.vocabulary import LOCAL_TYPES, OccurrenceType
from meshnode.node.event_kinds import DELIVERED
from meshnode.node.settings import memory_settings
from meshnode.records import event_kinds, operations, tables
from meshnode.records.names import Name
from meshnode.records.store import LogStore
from meshnode.team import Member
from meshnode.team.membership import Team

WRITES = ("ingest", "replace", "commit")  # The calls of `GuestWrites.methods`.
# What a malformed request can raise.
MALFORMED = (AttributeError, LookupError, RecursionError, TypeError, ValueError)


class GuestWrites:
    """The calls of an ephemeral node that write."""

    def __init__(self, team: Team) -> None:
        self._log = team.log
        self._store = LogStore(team.log, team.names)
        settings = partial(memory_settings, team.log)
        self._memory = Memory(
            team.log, member_names=team.names, settings=settings, root=no_root, with_private=False
        )

    def methods(self, member: Member) -> dict[str, Callable[..., object]]:
        """Returns the calls by name, as made for `member`."""
        return {
            "ingest": partial(self._ingest, member),
            "replace": partial(self._replace, member),
            "commit": partial(self._commit, member),
        }

    def deliver(self, member: Member, request: bytes) -> bool:
        """Makes a call that a job left on the remote. Making it again changes nothing.

        Returns True if it must wait for events that this node lacks. A refused one is dropped.
        """
        methods = self.methods(member) | {"replace": partial(self._replace_once, member)}
        try:
            with suppress(InputError, NotFoundError, *MALFORMED):
                parsed = json.loads(request)
                methods[parsed["call"]](**parsed["with"])
        except PeerError:
            return True
        return False

    def _replace_once(self, member: Member, events: Sequence[Any], replaces: Sequence[str]) -> None:
        """Replaces notes, and leaves a receipt: on a later log, it would write other events."""
        (note,) = _occurrences(events)
        receipt = _receipt(note)
        with self._log.database.writing() as db:
            if not entries.positions_of(db, [receipt.id]):
                self._replace(member, events, replaces)
                self._log.append([receipt], guest=member.signing_key)

    def _ingest(self, member: Member, events: Sequence[Any]) -> int:
        return self._log.append(_occurrences(events), guest=member.signing_key)

    def _replace(self, member: Member, events: Sequence[Any], replaces: Sequence[str]) -> list[str]:
        (note,) = _occurrences(events)
        if note.kind not in note_tables.TYPES:
            raise InputError("only a note can replace a note")
        return self._memory._append_note(note, replaces, member.signing_key)  # noqa: SLF001

    def _commit(self, member: Member, earlier: Sequence[Any], events: Sequence[Any]) -> None:
        """Stores a transaction, after the `earlier` ones, which another peer may have taken."""
        with self._log.database.writing():
            for transaction in (*earlier, events):
                edits = list(map(event_from_json, transaction))
                for index, event in enumerate(edits):
                    self._check_edit(event, edits[:index])
                self._log.append(edits, whole=True, guest=member.signing_key)

    def _check_edit(self, event: Event, before: Sequence[Event]) -> None:
        """Refuses an edit that lacks a parent: it would show later than the rest of its commit."""
        name = Name.parse(event.subject)
        is_edit = event.kind in (event_kinds.EDIT, event_kinds.DELETE) and event.parents
        if not is_edit or name.collection.startswith(tables.RESERVED):
            raise InputError("an ephemeral node writes only shared occurrences and records")
        operations.decode(event.payload or b"")
        for parent in event.parents:
            is_held = self._store.lineages(name, parent, limit=1)
            if not is_held and all((e.id, e.subject) != (parent, event.subject) for e in before):
                raise PeerError(f"it lacks part of {name}; try again once it has synced")


def is_committed(log: Log, request: bytes) -> bool:
    """Returns whether `log` has a commit of each event that a job's write gives."""
    try:
        parsed = json.loads(request)
        events = list(map(event_from_json, parsed["with"]["events"]))
        ids = {(_receipt(each) if parsed["call"] == "replace" else each).id for each in events}
    except (InputError, *MALFORMED):
        return False
    with log.reading() as db:
        positions = list(entries.positions_of(db, ids).values())
        return len(entries.carriers(db, positions)) == len(ids)


def _receipt(note: Event) -> Event:
    return new_event(DELIVERED, note.at, encode_payload({"note": note.id.hex()}))


def _occurrences(events: Sequence[Any]) -> list[Event]:
    occurrences = list(map(event_from_json, events))
    for event in occurrences:
        type_ = OccurrenceType(event.kind)
        if type_ in LOCAL_TYPES or event.subject or event.parents:
            raise InputError("an ephemeral node writes only shared occurrences and records")
        canonical_data(type_, decode_payload(event.payload or b""))
    return occurrences


def event_from_json(values: Sequence[Any]) -> Event:
    kind, at, subject, parents, payload = values
    if type(at) is not int:
        raise InputError("an event's time is a whole number")
    ids = map(bytes.fromhex, parents)
    return new_event(kind, at, payload.encode(), subject=subject, parents=ids)
