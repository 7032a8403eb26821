"""Erases the traces of purged events: what quotes them outside the log.

Those are in the heartbeat's tables, the stored HTTP responses and the daemon's log. A text that
another event still holds is no secret yet, and its traces stay until that event is purged too. So
purging a note on a file does not blank the file's name everywhere.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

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
from meshnode.records import operations
from meshnode.records.event_kinds import EDIT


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
