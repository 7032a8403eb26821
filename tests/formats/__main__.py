"""`python -m tests.formats` adds a node folder in the current format, with something of everything.

Run it when a release changes the format. A folder that is checked in never changes.
"""

import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from meshnode import Node
from meshnode.local.folder import Folder
from meshnode.node.core import MIGRATIONS
from meshnode.records import Add, Increment, Text
from meshnode.workflows import DONE, Workflow, wait
from tests.formats.contents import contents
from tests.support.nodes import Clock, enrol, exchange
from tests.support.tooling import equip, settle


def fill(laptop, server):
    files = ["src/auth.py", "tests/test_auth.py"]
    laptop.memory.ingest({"type": "vcs.commit", "data": {"message": "Add login", "files": files}})
    server.memory.ingest({"type": "ci.run.failed", "data": {"task": "test", "files": files[:1]}})
    laptop.memory.learn("The cache must stay bounded", subject="src/auth.py")
    laptop.memory.learn("Rewrite this some day", subject="src/auth.py", private=True)
    laptop.memory.pin("src/auth.py")
    laptop.purge(laptop.memory.learn("Pasted by mistake", subject="src/auth.py"))
    for node in (laptop, server):
        merging = {"runs": Increment(1), "tags": Add(node.name), "plan": Text(f"{node.name}. ")}
        node.records.put("notes", "deploy", {"owner": node.name, **merging})
    server.mail.post("builds", "The build is green")

    review = wait("review", "approved")
    release = Workflow("release", start=review, transitions={review: {"approved": DONE}})
    laptop.workflows.register(release)
    laptop.workflows.start("release", "1.0", {"notes": "café"})
    server.conversations.connect("small", url="https://models.example", shared=True)
    ask = {"id": "ask", "execution": {"interactionMode": "manual"}}
    laptop.tools.runs.start(laptop.tools.processes.create({"name": "Ask", "steps": [ask]}).id)

    laptop.conversations.create("Private").say("Is src/auth.py safe?")
    chat = laptop.conversations.create("Shared")
    said = [chat.say(f"Point {number} is about src/auth.py.") for number in range(7)]
    chat.edit(said[-1].turn, "The last point, reworded.")
    chat.share()
    chat.compress()
    settle(equip(laptop), equip(server))
    exchange(laptop, server)


def main():
    folder, clock = Folder(Path(__file__).parent / str(len(MIGRATIONS))), Clock()
    if folder.path.exists():
        sys.exit(f"{folder.path} is already there")
    with (
        TemporaryDirectory() as top,
        Node.init(Path(top, "laptop"), name="laptop", clock=clock) as laptop,
        Node.init(Path(top, "server"), name="server", clock=clock) as server,
    ):
        enrol(laptop, server)
        fill(laptop, server)
        expected = {"now": clock.now, "contents": contents(laptop)}
        folder.path.mkdir()
        with closing(sqlite3.connect(Folder(laptop.path).database)) as db:
            db.execute("VACUUM INTO ?", (str(folder.database),))
    (folder.path / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


main()
