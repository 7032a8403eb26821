"""Frames, hops and streams, counted in the simulator. Bytes leave out TLS and HTTP/2."""

from collections.abc import Iterator
from contextlib import closing
from random import Random

from benchmarks.notes import NOTES, learn_each
from benchmarks.timing import Row, repeats, scaled
from meshnode.mesh.dial_plan import PEERS
from tests.simulation.crowd import Crowd

MEMBERS = 20
CROWD = 200
WARMING_NOTES = 5
COUNTED_NOTES = 10


def reconnecting() -> Iterator[Row]:
    for history in (0, scaled(NOTES)):
        size, frames = _reconnect(history)
        measure = f"Reconnecting among {MEMBERS} members, after {history + MEMBERS:,} notes"
        yield Row(measure, [size], "the limit", [4000], 1, "bytes")
        yield Row("The same", [frames], "one round trip", [2], 1, "frames")


def _reconnect(history: int) -> tuple[int, int]:
    """The worst case: all members wrote at once, and both ends are connected to all the others."""
    with closing(Crowd(MEMBERS, Random(0))) as mesh:
        *others, one, other = mesh.hosts
        learn_each(one.node, history)
        for host in (*others, other):
            mesh.stop(host, silently=True)
            host.restore(one.image())
            mesh.start(host)
        mesh.routes = [(host, end) for host in others for end in (one, other)]
        for host in mesh.hosts:
            mesh.write(host)
        _settle(mesh, 3)
        mesh.dial(one, other)
        mesh.run(2)
        (end,) = [end for end in mesh.processes[one].ends.values() if end.far.host is other]
        size = mesh.bytes_by_end[end] + mesh.bytes_by_end[end.far]
        return size, end.link.frames_sent + end.link.frames_received


def large_mesh() -> Iterator[Row]:
    """All hear of each other at once. The first notes flood, and show which links are spare."""
    size = max(scaled(CROWD), MEMBERS)
    with closing(Crowd(size, Random(0))) as mesh:
        for host in mesh.hosts:
            mesh.introduce(host, announced=mesh.hosts)
        _settle(mesh, 5)
        degrees = [float(each) for each in mesh.degrees().values()]
        yield Row(f"Streams of each of {size} nodes", degrees, "all", [size - 1], None, "streams")
        yield Row("The same, at most", [max(degrees)], "those wanted", [PEERS], None, "streams")
        hops, copies, commit_bytes, all_bytes = [], [], [], []
        for _ in range(WARMING_NOTES + repeats(COUNTED_NOTES)):
            mesh.reset_counts()
            commit = mesh.write(mesh.random.choice(mesh.hosts))
            _settle(mesh, 1.5)
            hops += [float(each[commit]) for each in mesh.hops.values() if commit in each]
            copies.append(mesh.copies / (size - 1))
            commit_bytes.append(mesh.bytes["commits"] / (size - 1))
            all_bytes.append(mesh.bytes.total() / (size - 1))
    yield Row("Hops of a note to a node", hops, "at most", [max(hops)], None, "hops")
    first, later = copies[:1], copies[WARMING_NOTES:]
    yield Row("Copies of a note for each node", later, "of the first note", first, None, "copies")
    all_bytes, commit_bytes = all_bytes[WARMING_NOTES:], commit_bytes[WARMING_NOTES:]
    yield Row("All frames for a note and node", all_bytes, "commits", commit_bytes, None, "bytes")


def _settle(mesh: Crowd, seconds: float) -> None:
    mesh.run(seconds)
    if not mesh.has_converged():
        raise RuntimeError(f"the nodes did not converge in {seconds} simulated seconds")
