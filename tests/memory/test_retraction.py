"""A purge takes its event out of the projections, and leaves them as a rebuild would."""

import random
import re
from contextlib import suppress

import pytest

from meshnode import MeshnodeError
from meshnode.log import projections
from meshnode.log.events import new_event
from tests.memory.samples import occurrence
from tests.support.nodes import exchange

FILES = ["a.py", "b.py", "src/c.py", "d/é.py"]
TEXTS = ["Straße", "STRASSE", "strasse", "Use retries", "use RETRIES", "long " * 30]


def random_occurrence(chance, now):
    text, file, files = chance.choice(TEXTS), chance.choice(FILES), chance.sample(FILES, 2)
    type_, data = chance.choice(
        [
            ("context.learning", {"subject": chance.choice([file, "Caching"]), "text": text}),
            ("context.decision", {"subject": file, "text": text, "target": chance.choice(FILES)}),
            ("agent.approach_abandoned", {"subject": file, "approach": text, "reason": "Slow"}),
            ("agent.tool_error", {"tool": "Bash", "error": text, "files": files}),
            ("agent.file_edit", {"file": file}),
            ("ci.run.failed", {"task": "test", "files": files, "error": text}),
            ("ci.run.passed", {"task": "test", "files": files}),
            ("vcs.commit", {"message": text, "files": files}),
            ("vcs.commit", {"message": "Drop", "files": files, "deleted": files[:1]}),
            ("vcs.commit", {"message": "Move", "files": files, "renames": [_move(*files)]}),
        ]
    )
    at = now.replace(second=chance.randrange(3))
    return occurrence(type_, at=at, **data) | ({"private": True} if chance.random() < 0.2 else {})


def _move(old, new):
    return {"from": old, "to": new}


def act(node, chance):
    roll, ids = chance.random(), [e.id for e in node.recent(60) if not e.kind.startswith("team.")]
    if roll < 0.55 or not ids:
        node.memory.ingest(random_occurrence(chance, node.now()))
    elif roll < 0.6:
        node._log.append([new_event("context.learning", node._log.clock(), b'{"subject":"x"}')])
    elif roll < 0.75:
        mark = chance.choice([node.memory.pin, node.memory.weaken, node.memory.forget])
        with suppress(MeshnodeError):
            mark(chance.choice([*FILES, *ids]))
    elif roll < 0.8:
        node.mail.post("news", chance.choice(TEXTS))
    else:
        with suppress(MeshnodeError):  # one of them is a purge
            node._log.purge_all(chance.sample(ids, min(len(ids), chance.choice([1, 1, 4]))))


@pytest.mark.parametrize("seed", range(6))
def test_random_purges_rebuild_nothing_and_leave_what_a_rebuild_would(new_mesh, monkeypatch, seed):
    nodes, chance = new_mesh("a", "b"), random.Random(seed)
    for node in nodes:
        node._log.refresh()
    monkeypatch.setattr(projections, "drop", lambda db, name: pytest.fail(f"{name} was dropped"))
    for step in range(1, 121):
        act(node := chance.choice(nodes), chance)
        if step % 10 == 0:
            assert node.verify().problems == ()
            exchange(*nodes)
    one, other = (node.verify() for node in nodes)
    assert (one.problems, other.problems, one.digests) == ((), (), other.digests)
    assert sum(each.purged for each in nodes[0].recent()) > 5


def test_purging_many_names_leaves_none_in_the_free_space_of_a_page(node):
    """SQLite leaves stale copies of some of the rows that it moves between pages."""
    chance = random.Random(1)
    texts = [f"zq{number:05d}x {'y' * chance.randrange(60)}" for number in range(6000)]
    node.memory.ingest([occurrence("context.learning", subject=t, text="Note") for t in texts])
    purged = chance.sample(node.recent(len(texts)), 5000)
    node._log.purge_all(each.id for each in purged)
    content = b"".join(file.read_bytes() for file in node.path.glob("log.db*"))
    left = {each.decode() for each in re.findall(rb"zq\d{5}x", content)}
    assert (len(left), left & {each.data["subject"][:8] for each in purged}) == (1000, set())
