"""Damages a host's disk, and mends it with the product's own salvage and sync machine."""

from contextlib import closing

from meshnode.doctor.mending import mend
from meshnode.log.pages import Image
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.machine import Closed, Machine, Send
from tests.simulation.hosts import Disk, Host
from tests.simulation.ledger import require

MAX_ROUNDS = 500
ROUND_SECONDS = 0.05


def payloads_on(host):
    return dict(host.query("SELECT id, payload FROM events ORDER BY position"))


def damaged_image(host, payloads, commits, random):
    """Returns the host's disk with a byte changed in each of these payloads and commits."""
    places = [("events", "payload", each) for each in payloads]
    places += [("commits", random.choice(("body", "signature")), each) for each in commits]
    with closing(Disk(host.image())) as copy:
        db = copy.connection
        for table, column, id_ in places:
            (sound,) = db.execute(f"SELECT {column} FROM {table} WHERE id = ?", (id_,)).fetchone()
            data = bytearray(sound)
            data[random.randrange(len(data))] ^= random.randint(1, 255)
            db.execute(f"UPDATE {table} SET {column} = ? WHERE id = ?", (bytes(data), id_))
        db.commit()
        return db.serialize()


def repaired_image(host, image, peer):
    """Returns the mended disk, and the report. Only `peer` answers."""
    draft = Host(host.name, host.identity)
    draft.start(host.clock)
    with closing(draft.disk):
        report = mend(draft.node._core, Image(image), lambda team: _fetch(team, peer.node._team))
        problems = draft.node.verify().problems
        require(not problems, f"{host.name} fails to verify after a repair: {problems}")
        return draft.image(), report


def _fetch(team, peer):
    """A one-shot sync over a stream that has no faults."""
    machines = Machine(team, b"repair".ljust(16), once=True), Machine(peer, b"peer".ljust(16))
    links = [
        machine.open(Connection(other.node, other is peer, bytes(32)), 0)
        for machine, other in zip(machines, (peer, team), strict=True)
    ]
    for turn in range(MAX_ROUNDS):
        now, near, far = turn * ROUND_SECONDS, turn % 2, 1 - turn % 2
        machines[near].tick(now)
        for output in machines[near].take_outputs():
            if isinstance(output, Send):
                machines[far].receive(links[far], output.data, now)
            elif isinstance(output, Closed):
                require(not output.is_fault, f"a repair's sync fails: {output.reason}")
                return {peer.node}
    return require(False, "a repair's sync never ends")


def check(host, before, peer, report, ledger):
    """Compares the payloads after a repair with those `before`."""
    after, theirs = payloads_on(host), payloads_on(peer)
    require(before.keys() <= after.keys(), f"{host.name} lost an event in a repair")
    purged = ledger.purged_among(after)
    is_back = any(after.get(event) is not None for event in purged)
    require(not is_back, f"{host.name} has a purged payload again after a repair")
    lost = {event for event in before.keys() - purged if after[event] is None and before[event]}
    is_dropped = any(theirs.get(event) for event in lost) or not lost <= ledger.damaged
    require(not is_dropped, f"{host.name} dropped a payload in a repair")
    require(report.lost or not lost, f"{host.name} does not say what its repair lost")
