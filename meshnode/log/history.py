"""Reads the commit DAG: its heads, what a peer lacks of it, and commits as they were signed."""

import sqlite3
from array import array
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING

from meshnode.log.commits import Place, SignedCommit
from meshnode.log.database import Window, select_in
from meshnode.log.schema import by_ids, last_commit, unpack_positions

if TYPE_CHECKING:
    from meshnode.dag import Vertex


def heads(db: sqlite3.Connection) -> frozenset[bytes]:
    rows = db.execute("SELECT id FROM heads CROSS JOIN commits USING (position)")
    return frozenset(commit_id for (commit_id,) in rows)


def newest_by_author(db: sqlite3.Connection) -> dict[bytes, bytes]:
    return dict(db.execute("SELECT key, id FROM authors CROSS JOIN commits ON position = newest"))


def forks(db: sqlite3.Connection) -> dict[bytes, int]:
    """The authors that have signed two branches, each with the time of its latest fork."""
    return dict(db.execute("SELECT key, forked_at FROM authors WHERE forked_at IS NOT NULL"))


def places(db: sqlite3.Connection, ids: Iterable[bytes]) -> dict[bytes, Place]:
    """Where those of `ids` that we hold stand."""
    query = """
        SELECT id, position, key, sequence, depth
        FROM commits CROSS JOIN authors ON number = author
    """
    return {row[0]: Place(*row[1:]) for row in by_ids(db, query, ids)}


def holds(db: sqlite3.Connection, ids: frozenset[bytes]) -> bool:
    return len(places(db, ids)) == len(ids)


def vertex(db: sqlite3.Connection, commit_id: bytes) -> "Vertex[bytes] | None":
    from meshnode.dag import Vertex

    for _, parents, depth in by_ids(db, "SELECT id, parents, depth FROM commits", [commit_id]):
        return Vertex(_ids(db, unpack_positions(parents)), depth)
    return None


def landmarks(db: sqlite3.Connection) -> tuple[bytes, ...]:
    """Commits at doubling distances from the newest. A peer shares one near where we parted."""
    last = last_commit(db)
    return _ids(db, [last - (1 << power) for power in range(last.bit_length())])


def _ids(db: sqlite3.Connection, positions: Sequence[int]) -> tuple[bytes, ...]:
    rows = select_in(db, "SELECT id FROM commits WHERE position IN (?)", positions)
    return tuple(commit_id for (commit_id,) in rows)


def beyond(db: sqlite3.Connection, frontier: Collection[int]) -> Sequence[int]:
    """The positions, parents first, of all commits that are not in the history of `frontier`.

    Walks down from the newest commit, and stops as soon as everything left is in that history.
    For a peer that is far behind, it is shorter to walk all the way down from the frontier.
    """
    covered, last = set(frontier), last_commit(db)
    if (top := max(frontier, default=0)) < last // 2:
        uncovered = set(range(1, top + 1)) - covered
    else:
        top = last
        uncovered = {position for (position,) in db.execute("SELECT position FROM heads")} - covered
    found = array("I", range(last, top, -1))
    query = "SELECT position, parents FROM commits WHERE position <= ? ORDER BY position DESC"
    rows = db.execute(query, (top,))
    while uncovered:
        position, packed = next(rows)
        parents = unpack_positions(packed)
        if position in covered:
            covered.remove(position)
            covered.update(parents)
            uncovered.difference_update(parents)
        else:
            found.append(position)
            uncovered.remove(position)
            uncovered.update(parent for parent in parents if parent not in covered)
    rows.close()
    found.reverse()
    return found


def authors_after(db: sqlite3.Connection, position: int, limit: int) -> list[tuple[int, bytes]]:
    """The position and the author of each commit that arrived after `position`, in order."""
    query = """
        SELECT position, key FROM commits CROSS JOIN authors ON number = author
        WHERE position > ? ORDER BY position LIMIT ?
    """
    return db.execute(query, (position, limit)).fetchall()


def unexplained_erasures(db: sqlite3.Connection) -> list[bytes]:
    """The ids of the events that arrived without a payload, and whose purge has not."""
    query = """
        SELECT id FROM events INDEXED BY erased_events
        WHERE payload IS NULL AND id NOT IN purged ORDER BY position
    """
    return [event_id for (event_id,) in db.execute(query)]


def payload_sources(db: sqlite3.Connection, ids: Iterable[bytes]) -> dict[bytes, int | None]:
    """The position of a commit that carries each event, or None if we lack its payload.

    An event that is purged, or in no commit of ours, is left out.
    """
    query = """
        SELECT id, iif(payload IS NULL, NULL, carrier), carrier IS NULL OR id IN purged FROM events
    """
    return {event: source for event, source, is_out in by_ids(db, query, ids) if not is_out}


def load(db: sqlite3.Connection, positions: Sequence[int], size_limit: int) -> list[SignedCommit]:
    """The commits at the first of some rising positions, until they reach `size_limit` bytes."""
    commits: list[SignedCommit] = []
    size = 0
    query = "SELECT body, signature, events FROM commits WHERE position IN (?) ORDER BY position"
    for body, signature, packed in select_in(db, query, positions):
        payloads = tuple(
            db.execute("SELECT payload FROM events WHERE position = ?", (event,)).fetchone()[0]
            for event in unpack_positions(packed)
        )
        commits.append(SignedCommit(body, signature, payloads))
        size += commits[-1].size
        if size >= size_limit:
            break
    return commits


def page(db: sqlite3.Connection, window: Window) -> tuple[list[SignedCommit], int]:
    """Returns one page of commits in the order of arrival, and how many there are in all."""
    positions = range(1, last_commit(db) + 1)[:: -1 if window.descending else 1]
    shown = positions[window.offset :][: window.limit]
    return [load(db, [each], 0)[0] for each in shown], len(positions)
