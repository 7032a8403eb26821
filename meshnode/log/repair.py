"""Fills an empty log with what was salvaged from a damaged one.

The steps come in this order, so that nothing is signed before the peers have been asked:

1. `copy_tables` takes over what is the node's own and no event.
2. `store_commits` stores each commit whose parents are there. Sync then brings others.
3. `store_events` adds the events that no stored commit carries: private, pending or stranded.
4. `restore_positions` puts each event where it stood, so that cursors and bookmarks still hold.
5. `commit_leftovers` signs the shared events that have no commit.
"""

import sqlite3
from collections.abc import Collection
from itertools import count, groupby

from meshnode.log import entries, history, projections, returned
from meshnode.log.events import PURGE, bound_to, is_bound, new_event
from meshnode.log.salvage import MAX_POSITION, Missing, Salvage
from meshnode.log.schema import (
    ID_START,
    SCHEMA,
    last_commit,
    last_event,
    pack_positions,
    set_fact,
    unpack_positions,
)
from meshnode.log.store import Log
from meshnode.log.writer import Unit, Writer

_STEP_COMMITS = 500


def own_tables(salvage: Salvage) -> list[str]:
    """Returns the names of the tables that no event can bring back."""
    of_log = {each.split()[2] for each in SCHEMA if each.split()[1] == "TABLE"} - {"facts"}
    return [name for name in salvage.tables if name not in of_log and "sqlite_" not in name]


def copy_tables(log: Log, salvage: Salvage) -> None:
    """Copies the node's own tables, and bars the purged payloads from arriving again."""
    with log.database.writing() as db:
        for name in own_tables(salvage):
            for row in salvage.tables[name].rows:
                columns, values = ", ".join(row), ", ".join(f":{column}" for column in row)
                db.execute(f"INSERT OR IGNORE INTO {name} ({columns}) VALUES ({values})", row)
        set_fact(db, "mesh", salvage.mesh)
        set_fact(db, "signing key", log.signer.public_key)
        db.executemany("INSERT INTO purged VALUES (?)", zip(salvage.purged))


def store_commits(log: Log, salvage: Salvage) -> bool:
    """Stores the salvaged commits whose parents are held. Returns whether any was new."""
    commits = [commit for _, commit in sorted(salvage.commits.items())]
    is_any_new = False
    with log.database.writing():
        for start in range(0, len(commits), _STEP_COMMITS):
            is_any_new |= bool(log.receive(commits[start : start + _STEP_COMMITS]).stored)
        if waiting := _stranded(log, salvage):  # a damaged position may have upset their order
            ordered = sorted((salvage.commits[each] for each in waiting), key=lambda c: c.depth)
            is_any_new |= bool(log.receive(ordered).stored)
    return is_any_new


def count_absent_commits(log: Log, salvage: Salvage) -> int:
    """Counts the commits that the damaged log had, and this one certainly lacks."""
    with log.reading() as db:
        traced = len(absent(db, "commits", salvage.missing_commits))
        shortfall = len(salvage.commits) + len(salvage.missing_commits) - last_commit(db)
    return max(traced + len(_stranded(log, salvage)), shortfall)


def absent(db: sqlite3.Connection, table: str, missing: Missing) -> list[bytes]:
    """Returns the traces that match no id in the table of events or of commits."""
    query = f"SELECT 1 FROM {table} WHERE {ID_START} = ?"
    traces = filter(None, missing.values())
    return [trace for trace in traces if not db.execute(query, (trace,)).fetchone()]


def store_events(log: Log, salvage: Salvage) -> None:
    """Adds the salvaged events that the log lacks. Of the team's, only ours can be signed again."""
    with log.database.writing() as db:
        held = entries.positions_of(db, salvage.events)
        ours = bound_to(log.signer.public_key) if last_commit(db) else None
        events = [
            event
            for event in salvage.events.values()
            if event.id not in held
            if not is_bound(event.subject) or (event.subject == ours and event.payload)
        ]
        events.sort(key=lambda event: salvage.positions.get(event.id, MAX_POSITION))
        units = groupby(events, key=lambda event: salvage.units.get(event.id) or event.id)
        Writer(db).add_events([Unit(list(unit), None) for _, unit in units])


def restore_positions(log: Log, salvage: Salvage) -> None:
    """Moves each event to its old position and the new ones behind, and empties the projections."""
    with log.database.writing() as db:
        rows = db.execute("SELECT position, id, subject, unit FROM events ORDER BY 1").fetchall()
        moved = _old_positions(salvage, {position: event_id for position, event_id, *_ in rows})
        # The founding must stay ahead of the team's other statements, whatever the damage.
        bound = [position for position, _, subject, _ in rows if is_bound(subject)]
        if bound:
            first = min(bound, key=moved.__getitem__)
            moved[bound[0]], moved[first] = moved[first], moved[bound[0]]
        db.execute("UPDATE events SET position = -position")
        db.executemany(
            "UPDATE events SET position = ?, unit = ? WHERE position = ?",
            [(moved[position], moved[unit], -position) for position, _, _, unit in rows],
        )
        for position, packed in db.execute("SELECT position, events FROM commits").fetchall():
            events = pack_positions([moved[each] for each in unpack_positions(packed)])
            db.execute("UPDATE commits SET events = ? WHERE position = ?", (events, position))
        carried = db.execute("SELECT event, carrier FROM further_carriers").fetchall()
        db.execute("DELETE FROM further_carriers")
        renumbered = [(moved[event], carrier) for event, carrier in carried]
        db.executemany("INSERT INTO further_carriers VALUES (?, ?)", renumbered)
        # Our own commits were received just now, but only those past the old end came back.
        set_fact(db, returned.fact_name(db), salvage.fact(returned.fact_name(db)))
        end = max([0, *salvage.missing_events, *salvage.positions.values()])
        if last_event(db) > end:
            returned.note(db, end + 1)
        for projection in log.projections:
            projections.reset(db, projection)


def commit_leftovers(log: Log, salvage: Salvage, members: Collection[bytes]) -> None:
    """Commits the pending events in their authors' names, and repeats each purge that is lost."""
    with log.database.writing() as db:
        credits = {
            event.id: commit.guest or commit.author
            for commit in salvage.commits.values()
            if (commit.guest or commit.author) in members
            for event in commit.events
        }
        log.commit_pending(credits)
        purges = db.execute("SELECT subject FROM events WHERE kind = ?", (PURGE,))
        named = {subject for (subject,) in purges}
        for target in sorted(each for each in salvage.purged if each.hex() not in named):
            is_local = target in salvage.events and salvage.events[target].local
            db.execute("DELETE FROM purged WHERE id = ?", (target,))
            if entries.positions_of(db, [target]):
                purge = new_event(PURGE, log.clock(), b"", subject=target.hex(), local=is_local)
                log.append([purge])


def _stranded(log: Log, salvage: Salvage) -> list[int]:
    """Returns the old positions of the salvaged commits that are not stored."""
    with log.reading() as db:
        held = history.places(db, (commit.id for commit in salvage.commits.values()))
    return [position for position, commit in salvage.commits.items() if commit.id not in held]


def _old_positions(salvage: Salvage, ids: dict[int, bytes]) -> dict[int, int]:
    """Returns a position for each present one: the old, or one that has no trace, or a new one."""
    traced = {trace: position for position, trace in salvage.missing_events.items() if trace}
    length = max(map(len, traced), default=0)
    moved: dict[int, int] = {}
    taken: set[int] = set()
    for position, event_id in ids.items():
        old = salvage.positions.get(event_id) or traced.get(event_id[:length], 0)
        if 0 < old < MAX_POSITION and old not in taken:
            moved[position] = old
            taken.add(old)
    # A node that has joined a mesh has no event where its own founding stood.
    untraced = [each for each, trace in salvage.missing_events.items() if trace is None]
    free = iter([each for each in untraced if each > moved.get(1, 0) and each not in taken])
    new = count(max([0, *taken, *salvage.missing_events]) + 1)
    return moved | {each: next(free, 0) or next(new) for each in ids if each not in moved}
