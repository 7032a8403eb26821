"""What child processes do to a node. Each reports its acknowledged writes through a pipe."""

import resource

from meshnode import Node
from meshnode.errors import StorageError
from meshnode.log import codec

BATCH = 5


def write_batch(node, name):
    """Several events in one call, so that half a write would show."""
    data = {"subject": "a.py", "target": "x"}
    node.memory.ingest(
        {"type": "context.learning", "data": data | {"text": f"{name}/{part}"}}
        for part in range(BATCH)
    )


def create_and_write(pipe, path, barrier, name, writes):
    barrier.wait(60)
    with Node.init(path, name=name) as node:
        for number in range(writes):
            write_batch(node, f"{name} {number}")
        pipe.send((node.id, node.mesh))


def write_until_killed(pipe, path, name):
    pipe.send(None)
    with Node.init(path, name="a") as node:
        for number in range(10_000):
            write_batch(node, f"{name} {number}")
            pipe.send(f"{name} {number}")


def catch_up_until_killed(pipe, path, batches):
    with Node.open(path) as node:
        pipe.send(None)
        for batch in batches:
            commits = codec.unpack(batch, node._log.mesh)
            if node._log.receive(commits).stored:
                pipe.send(commits[-1].id)


def write_until_full(pipe, path, limit):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    try:
        with Node.open(path) as node:
            for number in range(10_000):
                write_batch(node, str(number))
                pipe.send(str(number))
    except StorageError as error:
        pipe.send(str(error))
