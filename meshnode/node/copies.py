"""Finds the copies of what a purge erases: its traces outside the log, and other events.

Traces are in the heartbeat's tables, the stored HTTP responses and the daemon's log, and a purge
blanks them. A text that another event still holds is no secret yet, so its traces stay until that
event is purged too. Thus purging a note on a file does not blank the file's name everywhere.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain

from meshnode.base.quotes import Quotes, quotable, strings_in
from meshnode.errors import InputError
from meshnode.heartbeat import traces
from meshnode.local import responses
from meshnode.local.folder import Folder
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.log.schema import last_event
from meshnode.log.store import Log
from meshnode.memory.vocabulary import DEFINITIONS
from meshnode.records import operations
from meshnode.records.event_kinds import EDIT
from meshnode.records.tables import RESERVED


def erase(log: Log, folder: Folder, db: sqlite3.Connection, purged: Sequence[Entry]) -> None:
    """Blanks the traces of events whose payloads the write under way has erased."""
    lines = quotable(text for entry in purged for text in _texts(entry))
    if not lines:
        return
    quotes, quoted = Quotes(lines), set[str]()

    def note(text: str) -> str:
        quoted.update(text[start:end] for start, end in quotes.find(text, cut=True))
        return text

    traces.blank(db, note, note)
    responses.blank(db, note)
    for file in folder.daemon_logs():
        with suppress(OSError):
            note(file.read_text("utf-8", "surrogateescape"))
    if gone := _not_held(db, quoted):
        quotes = Quotes(gone)
        # A plain word may as well be a part of a signal or a payload that meshnode made.
        telling = Quotes(each for each in gone if not (each.isalpha() and each.islower()))
        traces.blank(db, quotes.blanked, telling.blanked)
        responses.blank(db, quotes.blanked)
        log.database.after_commit(partial(_blank_logs, folder, quotes))
    traces.rewrite_tables(db)
    responses.rewrite_table(db)


def quoting(db: sqlite3.Connection, given: Sequence[Entry]) -> list[int]:
    """Returns the positions of the other events that hold a line of what these say, newest first.

    A conversation's turn, for one, is also in an episode and in the run that answered it.
    """
    lines = quotable(text for entry in given for text in _sayings(entry))
    quotes, own = Quotes(lines), {entry.position for entry in given}
    texts = entries.between(db, 0, last_event(db), [EDIT]) if lines else []  # they are in base64
    candidates = chain(entries.holding(db, lines, None, last_event(db)), texts) if lines else ()
    found = {e.position for e in candidates if any(any(quotes.find(t)) for t in _texts(e))}
    return sorted(found - own, reverse=True)


def _sayings(entry: Entry) -> Iterable[str]:
    """Returns an event's texts, less the names and ids that many events have in common."""
    if entry.kind == EDIT and not entry.subject.startswith(RESERVED):
        return _texts(entry)
    if entry.kind in DEFINITIONS:
        with suppress(InputError):
            data = decode_payload(entry.payload or b"")
            return strings_in([*map(data.get, (*DEFINITIONS[entry.kind].searched.text, "task"))])
    return (each for each in _texts(entry) if " " in each)


def _texts(entry: Entry) -> Iterable[str]:
    try:
        if entry.kind == EDIT:
            return strings_in(operations.contents(entry.payload or b""))
        return strings_in(decode_payload(entry.payload or b"") | {"by": None})  # a node's id
    except InputError:
        return ()


def _not_held(db: sqlite3.Connection, lines: set[str]) -> set[str]:
    """Returns those of some lines that no event of the log has whole."""
    quotes, left = Quotes(lines), set(lines)
    for entry in entries.holding(db, lines, None, last_event(db)) if lines else ():
        for text in _texts(entry):
            left -= {text[start:end] for start, end in quotes.find(text)}
        if not left:
            break
    return left


def _blank_logs(folder: Folder, quotes: Quotes) -> None:
    """Overwrites quotations where they stand, since the daemon may be appending to the file."""
    for path in folder.daemon_logs():
        with suppress(OSError), path.open("r+b") as file:
            text = file.read().decode(errors="surrogateescape")
            file.seek(0)
            file.write(quotes.blanked(text, in_place=True).encode(errors="surrogateescape"))
