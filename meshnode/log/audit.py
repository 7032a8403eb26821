"""Checks a log from its bytes up: hashes, signatures, links, and projections against a rebuild."""

import sqlite3
import struct
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import islice

from meshnode.errors import InputError, StorageError
from meshnode.log import codec, entries, history, projections, signatures
from meshnode.log.commits import Commit, InvalidCommitError, check_lineage
from meshnode.log.events import PURGE, assemble, purge_target, split_ids
from meshnode.log.projections import Projection
from meshnode.log.schema import get_fact, last_commit, last_event, unpack_positions
from meshnode.log.sqlite_errors import is_damage
from meshnode.log.store import Log

MAX_PROBLEMS = 20

_STEP_COMMITS = 500
_STEP_BYTES = 4 << 20

# What reading raises when a page is torn, a row or table is gone, or a value has the wrong type.
UNREADABLE = (sqlite3.DatabaseError, struct.error, AttributeError, TypeError, ValueError)

_Problems = Generator[str, None, None]


@dataclass(frozen=True, slots=True)
class Verification:
    """What `Node.verify` found.

    Nodes that hold the same commits have the same digests. `digest` covers every projection, so
    nodes of different versions compare those of `digests` that both have.
    """

    digest: str  # of all the shared state
    commits: int
    events: int
    problems: tuple[str, ...]
    digests: Mapping[str, str] = field(default_factory=dict, hash=False)  # by projection

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems


def verify(log: Log) -> Verification:
    """Checks the whole log, and reports damage instead of raising.

    The digests are empty if the state cannot be read.
    """
    problems: list[str] = []
    parts: dict[str, str] = {}
    commits = events = 0
    with _noting(problems, "the log"), log.reading(*log.projections) as db:
        checks = {
            "the file": _file_problems(db),
            "a commit": _commit_problems(db, log),
            "an event": _event_problems(db),
            "an index": _index_problems(db),
            "a projection": _projection_problems(db, log),
        }
        for part, check in checks.items():
            with _noting(problems, part), closing(check):
                problems.extend(islice(check, MAX_PROBLEMS))
        commits, events = last_commit(db), db.execute("SELECT count(*) FROM events").fetchone()[0]
        parts = digests(log)
    whole = sha256(bytes.fromhex("".join(parts.values()))).hexdigest() if parts else ""
    return Verification(whole, commits, events, tuple(problems[:MAX_PROBLEMS]), parts)


@contextmanager
def _noting(problems: list[str], part: str) -> Iterator[None]:
    try:
        yield
    except (*UNREADABLE, StorageError) as error:
        # A full disk or a newer format is no damage, and has its own advice.
        if isinstance(error, StorageError) and not is_damage(error):
            raise
        problems.append(f"{part} cannot be read: {error.__cause__ or error}")


def digests(log: Log) -> dict[str, str]:
    """Returns the digest of each projection's shared state, by its name, and checks nothing."""
    with log.reading(*log.projections) as db:
        return {each.name: _digest(db, each, local=False).hex() for each in log.projections}


def _digest(db: sqlite3.Connection, projection: Projection, *, local: bool) -> bytes:
    hasher = sha256(projection.name.encode())
    for row in projection.dump(db, local):
        # Unlike repr, ascii does not depend on which version of Unicode this Python knows.
        hasher.update(ascii(row).encode())
    return hasher.digest()


def _file_problems(db: sqlite3.Connection) -> _Problems:
    yield from (line for (line,) in db.execute("PRAGMA integrity_check") if line != "ok")


def _commit_problems(db: sqlite3.Connection, log: Log) -> _Problems:
    mesh, last = get_fact(db, "mesh"), last_commit(db)
    if db.execute("SELECT count(*) FROM commits").fetchone()[0] != last:
        yield "a commit is missing from the middle of the log"
        return
    heads: set[bytes] = set()
    chain_ends: dict[bytes, Commit] = {}
    position = 1
    while position <= last:
        step = range(position, min(position + _STEP_COMMITS, last + 1))
        for signed in history.load(db, step, _STEP_BYTES):
            try:
                commit = codec.parse(signed)
                _check_stored(db, commit, position, mesh)
            except InvalidCommitError as error:
                yield str(error)
            else:
                heads.difference_update(commit.parents)
                heads.add(commit.id)
                chain_ends.pop(commit.previous, None)
                chain_ends[commit.id] = commit
            position += 1
    for commit in chain_ends.values():
        try:
            signatures.authenticate([commit], mesh)
            if not log.gate.admits(db, commit.author):
                raise commit.invalid("is by someone who is not a member of this mesh")
        except InvalidCommitError as error:
            yield str(error)
    if heads != history.heads(db):
        yield "the stored heads are not those of the commits"


def _check_stored(db: sqlite3.Connection, commit: Commit, position: int, mesh: bytes) -> None:
    places = history.places(db, (commit.id, *commit.parents))
    place = places.get(commit.id)
    if place is None or place.position != position:
        raise commit.invalid("does not match the id under which it is stored")
    if not all(parent in places for parent in commit.parents):
        raise commit.invalid("lacks a parent")
    check_lineage(commit, places, mesh)
    row = db.execute("SELECT parents, events FROM commits WHERE position = ?", (position,))
    parents, events = map(unpack_positions, row.fetchone())
    stored = entries.at_positions(db, events)
    if (
        (place.author, place.sequence, place.depth)
        != (commit.author, commit.sequence, commit.depth)
        or list(parents) != [places[parent].position for parent in commit.parents]
        or [stored[each].id for each in events if each in stored] != [e.id for e in commit.events]
    ):
        raise commit.invalid("is indexed wrongly")


def _event_problems(db: sqlite3.Connection) -> _Problems:
    query = "SELECT id, kind, at, subject, parents, digest, payload, local FROM events"
    for event_id, kind, at, subject, parents, kept_digest, payload, local in db.execute(query):
        try:
            content = kept_digest if payload is None else sha256(payload).digest()
            event = assemble(kind, at, subject, split_ids(parents), content, payload, local)
            is_intact = event.id == event_id
        except (InputError, TypeError):  # a damaged row may hold values of any type
            is_intact = False
        if not is_intact:
            yield f"event {event_id.hex()[:12]} does not match its id"


def _index_problems(db: sqlite3.Connection) -> _Problems:
    """Checks the tables that later writes rely on: newest commits, carriers and purged ids."""
    behind = """
        SELECT 1 FROM commits AS each
        JOIN authors ON number = each.author
        LEFT JOIN commits AS top ON top.position = newest AND top.author = number
        WHERE top.id IS NULL OR (each.sequence, each.id) > (top.sequence, top.id)
    """
    if db.execute(behind).fetchone():
        yield "an author's newest commit is recorded wrongly"
    for (event_id,) in db.execute("SELECT id FROM events GROUP BY id HAVING count(*) > 1"):
        yield f"event {event_id.hex()[:12]} is stored twice"
    carried = (
        (event, position)
        for position, packed in db.execute("SELECT position, events FROM commits")
        for event in set(unpack_positions(packed))
    )
    recorded = """
        SELECT position, carrier FROM events WHERE carrier IS NOT NULL
        UNION ALL SELECT event, carrier FROM further_carriers
    """
    # Sums of hashes compare the two sets without holding either in memory.
    if sum(map(hash, carried)) != sum(map(hash, db.execute(recorded))):
        yield "the commits that carry an event are recorded wrongly"
    purges = db.execute("SELECT subject FROM events WHERE kind = ?", (PURGE,))
    targets = {purge_target(subject) for (subject,) in purges} - {None}
    if targets != {event_id for (event_id,) in db.execute("SELECT id FROM purged")}:
        yield "the purged ids are not those that the purges name"
    kept = """
        SELECT id FROM events
        WHERE id IN purged AND payload IS NOT NULL AND subject NOT GLOB '@*'
    """
    for (event_id,) in db.execute(kept):
        yield f"event {event_id.hex()[:12]} was purged and still has its payload"


def _projection_problems(db: sqlite3.Connection, log: Log) -> _Problems:
    for projection in log.projections:
        end = projections.progress(db)[1].get(projection.key, 0)
        if end > last_event(db):
            yield f"the {projection.name} projection has read past the end of the log"
        elif not _matches_rebuild(db, projection, end):
            yield f"the {projection.name} projection differs from a rebuild"


def _matches_rebuild(db: sqlite3.Connection, projection: Projection, end: int) -> bool:
    # The empty name gives a temporary database that spills to disk.
    with closing(sqlite3.connect("")) as scratch:
        for statement in projection.schema:
            scratch.execute(statement)
        for after in range(0, end, projections.STEP_EVENTS):
            through = min(after + projections.STEP_EVENTS, end)
            list(projection.apply(scratch, entries.between(db, after, through, projection.kinds)))
        return all(
            _digest(db, projection, local=local) == _digest(scratch, projection, local=local)
            for local in (False, True)
        )
