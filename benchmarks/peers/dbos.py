"""DBOS on SQLite, in a process of its own. Its file is put in WAL mode, as ours is, and SQLite's
default of `synchronous=FULL` is checked. It calls each workflow in turn, or starts them all and
then awaits them.
"""

import sqlite3
from contextlib import closing
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks.peers import Peer
from benchmarks.timing import seconds

PEER = Peer("DBOS", lambda: find_spec("dbos"), "run `pip install -e '.[bench]'`")


def serve(parent: Connection, file: Path) -> None:
    """Takes a number of workflows and whether to start them together, and answers with a time."""
    from dbos import DBOS

    with closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA journal_mode = WAL")
    settings = {"system_database_url": f"sqlite:///{file}", "log_level": "ERROR"}
    instance = DBOS(config={"name": "benchmark", "run_admin_server": False, **settings})

    @DBOS.step()
    def nothing() -> int:
        return 1

    @DBOS.workflow()
    def three() -> int:
        return nothing() + nothing() + nothing()

    def run() -> None:
        if is_together:
            results = [h.get_result() for h in [DBOS.start_workflow(three) for _ in range(count)]]
        else:
            results = [three() for _ in range(count)]
        assert results == [3] * count

    DBOS.launch()
    with instance._sys_db.engine.connect() as connection:
        assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == 2
    while True:
        count, is_together = parent.recv()
        parent.send(seconds(run))
