import signal

COMMITS = 40

# The third batch is written, and the process dies before that transaction ends.
DIE_IN_A_BATCH = """
import itertools, os
from meshnode.log.store import Log

def receive(log, *arguments, receive=Log.receive, batches=itertools.count(1), **options):
    with log.database.writing():
        result = receive(log, *arguments, **options)
        if next(batches) == 3:
            os.kill(os.getpid(), 9)
    return result

Log.receive = receive
"""


def test_a_catch_up_survives_kill_9_of_join_and_of_the_daemon(processes, new_node):
    server, laptop = new_node("server"), new_node("laptop")
    own = laptop.memory.learn("my own", subject="x.py")
    for commit in range(COMMITS):
        texts = (f"{commit}.{note} {'long ' * 2000}" for note in range(10))
        data = ({"subject": "x.py", "target": "y", "text": text} for text in texts)
        server.memory.ingest([{"type": "context.learning", "data": each} for each in data])
    processes.up(server)

    held = laptop.verify().commits
    for command in (("join", server.network.invite()), ("up", "--no-mdns")):
        victim = processes.start(laptop.path, *command, prelude=DIE_IN_A_BATCH)
        assert victim.wait(60) == -signal.SIGKILL
        result = laptop.verify()
        assert result.ok
        assert held < result.commits < COMMITS
        held = result.commits

    assert laptop.network.sync().received > 0
    assert laptop.verify().digest == server.verify().digest
    assert own in {event.id for event in server.recent()}
