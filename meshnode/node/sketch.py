"""Chooses the events from which a hook answers while a projection is being built anew.

After an upgrade that may take longer than an agent waits. The tables that are half built will not
do, since they have old notes without the later events that withdraw them. So a hook projects only
what bears on its answer, and always up to the end of the log. It may say less than it would later,
and nothing that is out of date.
"""

import sqlite3
from collections.abc import Iterable
from itertools import islice

from meshnode.log import entries
from meshnode.log.database import Window
from meshnode.log.entries import Entry, Filter
from meshnode.log.projections import Projection
from meshnode.log.schema import last_event
from meshnode.memory import note_tables
from meshnode.memory import projection as memory
from meshnode.memory.marks import MarkType
from meshnode.memory.search import index as search
from meshnode.memory.vocabulary import DEFINITIONS, LOCAL_TYPES, Shape
from meshnode.node import settings
from meshnode.records import tables as records

_MAX_EVENTS = 1000  # of each sort

_NOTES = [kind for kind, each in DEFINITIONS.items() if each.observes.shape is Shape.STATEMENT]


def choose(db: sqlite3.Connection, projection: Projection, file: str) -> list[Entry]:
    """Returns the events for the hint on a file, or with no file for the rest, oldest first."""

    def newest(kinds: Iterable[str], limit: int = _MAX_EVENTS) -> list[Entry]:
        return entries.page(db, Filter(list(kinds)), Window(limit))

    if projection.name == records.PROJECTION.name:
        return entries.about(db, settings.subject(db))
    if projection.name == note_tables.PROJECTION.name:
        chosen = newest(_NOTES)
        if file:
            chosen += islice(entries.holding(db, [file], _NOTES, last_event(db)), _MAX_EVENTS)
        linking = list(entries.holding(db, ["replaces", "confirms"], _NOTES, last_event(db)))
        return sorted({*chosen, *linking, *note_tables.linked(db, linking)})
    if projection.name == search.PROJECTION.name:
        return sorted({*newest(projection.kinds), *newest(_NOTES)})
    if projection.name != memory.PROJECTION.name:
        return sorted(newest(projection.kinds))
    chosen = newest(MarkType, limit=-1)
    if file:
        naming = entries.holding(db, [file], list(DEFINITIONS), last_event(db))
        chosen += islice((each for each in naming if each.kind not in LOCAL_TYPES), _MAX_EVENTS)
        notes = entries.holding(db, [file], _NOTES, last_event(db))
        chosen += islice(notes, _MAX_EVENTS)
        chosen += newest(_NOTES)  # for those on its folders, and on symbols that have moved to it
    else:
        chosen += newest(DEFINITIONS.keys() - LOCAL_TYPES) + newest(_NOTES)
    return sorted(set(chosen))
