"""Events, hand-made commits and a small projection, for the tests of the log."""

from meshnode.errors import InputError
from meshnode.log import codec, entries, history
from meshnode.log.events import decode_payload, encode_payload, new_event
from meshnode.log.projections import Projection
from meshnode.log.store import Log


def note(text, **options):
    return new_event("test.note", 1, encode_payload({"text": text}), **options)


def rows(node, query, *parameters):
    with node._log.database.reading() as db:
        return db.execute(query, parameters).fetchall()


def everything(node):
    with node._log.database.reading() as db:
        return list(db.iterdump())


def payload_of(node, event):
    with node._log.reading() as db:
        return entries.find(db, event.id.hex()).payload


def next_commit(node, events, *, after=None, signer=None, mesh=None, **claims):
    """The commit that `node` would write next, or after `after`. It is not stored."""
    log = node._log
    if after is None:
        with log.reading() as db:
            previous = history.newest_by_author(db)[log.signer.public_key]
            places = history.places(db, {previous, *log.heads()})
        sequence, heads = places[previous].sequence, log.heads()
        depth = max(place.depth for place in places.values())
    else:
        previous, sequence, depth, heads = after.id, after.sequence, after.depth, ()
    fields = {"previous": previous, "heads": heads, "sequence": sequence + 1, "depth": depth + 1}
    return codec.sign(signer or log.signer, mesh or log.mesh, events, **fields | {"at": 1} | claims)


def chain(node, length, text="n"):
    commits = [next_commit(node, [note(f"{text} 0")])]
    for number in range(1, length):
        commits.append(next_commit(node, [note(f"{text} {number}")], after=commits[-1]))
    return commits


def send(node, *signed):
    """Takes the path of a peer's batch: bytes, parsing, authentication, storage."""
    return node._log.receive(codec.unpack(codec.pack(signed), node._log.mesh))


def _apply(db, batch):
    skipped = []
    for entry in batch:
        try:
            if entry.payload is not None:
                text = decode_payload(entry.payload).get("text")
                db.execute("INSERT INTO notes_texts VALUES (?, ?)", (text, entry.local))
        except InputError as error:
            skipped.append((entry.position, str(error)))
    return skipped


def _dump(db, local):
    return db.execute("SELECT text FROM notes_texts WHERE local = ? ORDER BY text", (local,))


NOTES = Projection(
    "notes", 1, ("test.note",), ("CREATE TABLE notes_texts (text, local)",), _apply, _dump
)


def with_notes(node, **changes):
    """The node's log as a process sees it that also has the notes projection."""
    log = node._log
    return Log(log.database, log.signer, log.gate, [NOTES._replace(**changes)], log.clock)


def texts(log):
    with log.reading(*log.projections) as db:
        return [text for (text,) in db.execute("SELECT text FROM notes_texts ORDER BY text")]
