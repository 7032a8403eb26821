"""Every kind of event, defined once. `EventKind` explains the fields.

A kind that is not listed, such as one from a newer meshnode, is stored, relayed and signalled, and
no user sees its payload. Local events are never shown in the feed, except for notices, which may
have any kind and are shown to the one user that their subject names.
"""

import sqlite3
from collections.abc import Sequence

from meshnode.base.times import DAY
from meshnode.conversations import episode_tables
from meshnode.log.entries import Entry
from meshnode.log.events import PURGE, Event
from meshnode.log.projections import EventKind
from meshnode.mail import tables as mail
from meshnode.memory import note_tables as notes
from meshnode.memory import projection as memory
from meshnode.memory.search import index as search
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.records import tables as records
from meshnode.remote import setting as remote
from meshnode.team import projection as team
from meshnode.team import shared_invitations as invitations
from meshnode.tools import tables as tools

DELIVERED = "remote.delivered"  # The receipt for a job's letter that must be acted on only once.
NOTICE_LIFETIME = 90 * DAY


def _always(subject: str) -> bool:
    return True


def _record_twins(db: sqlite3.Connection, purged: Sequence[Entry]) -> list[Event]:
    from meshnode.node.blanks import BLANKERS
    from meshnode.records import twins

    return twins.events_for(db, purged, BLANKERS)


_MEMBERSHIP = EventKind((team.PROJECTION,), is_open=_always, lifetime="permanent")
_OCCURRENCE_OR_MARK = EventKind(
    (memory.PROJECTION,),
    is_open=_always,
    summaries=(memory.CHANGED,),
    copies=("context file", "traces"),
)
_WITH_TEXT = _OCCURRENCE_OR_MARK._replace(projections=(memory.PROJECTION, search.PROJECTION))
_NOTE = _WITH_TEXT._replace(projections=(*_WITH_TEXT.projections, notes.PROJECTION))
_RECORD_EDIT = EventKind(
    (records.PROJECTION,),
    is_open=lambda subject: not subject.startswith(records.RESERVED),
    target="/records/{subject}",
    twins=_record_twins,
)
_MAIL = EventKind((mail.PROJECTION,), summaries=(mail.CHANGED,), lifetime="until it expires")

KINDS: dict[str, EventKind] = {
    **dict.fromkeys(team.PROJECTION.kinds, _MEMBERSHIP),
    **dict.fromkeys(memory.PROJECTION.kinds, _OCCURRENCE_OR_MARK),
    **dict.fromkeys(search.PROJECTION.kinds, _WITH_TEXT),
    **dict.fromkeys(notes.PROJECTION.kinds, _NOTE),
    # By these ages they have faded, at the default settings.
    OccurrenceType.FILE_EDIT: _OCCURRENCE_OR_MARK._replace(lifetime=21 * DAY),
    OccurrenceType.FILE_READ: _OCCURRENCE_OR_MARK._replace(lifetime=21 * DAY),
    OccurrenceType.TOOL_ERROR: _WITH_TEXT._replace(lifetime=30 * DAY),
    **dict.fromkeys(records.PROJECTION.kinds, _RECORD_EDIT),
    mail.POSTED: _MAIL._replace(is_open=_always, target="/boards/{subject}/{id}"),
    mail.SENT: _MAIL._replace(copies=(), signal_to_recipient="/mail/received"),
    episode_tables.EPISODE: EventKind((episode_tables.PROJECTION,), is_open=_always),
    **dict.fromkeys(tools.KINDS, EventKind(copies=())),
    PURGE: EventKind(summaries=(memory.CHANGED, mail.CHANGED), lifetime="permanent"),
    remote.CHOSEN: EventKind((remote.PROJECTION,), is_open=_always, lifetime="permanent"),
    **dict.fromkeys(
        invitations.PROJECTION.kinds, EventKind((invitations.PROJECTION,), lifetime="permanent")
    ),
    DELIVERED: EventKind(copies=()),
}

# Their order is part of `verify`'s digest, so the kinds of a new one go last.
PROJECTIONS = tuple(dict.fromkeys(each for kind in KINDS.values() for each in kind.projections))
