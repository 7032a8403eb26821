"""A throwaway PostgreSQL server on a Unix socket, and an empty database for each test.

psycopg is imported where it is used, because `make test` collects these files without it.
"""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from urllib.parse import quote

import pytest

from meshnode.workflows.postgres import connect
from tests.support.waiting import until

PASSWORD = "hunter2"


class Server:
    def __init__(self, folder):
        self.folder = folder
        found = shutil.which("initdb") or max(
            Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
        )
        assert found, "PostgreSQL's initdb is missing; on Debian, install the package postgresql"
        self._programs = Path(found).resolve().parent
        self._options = {"cwd": folder}
        if os.getuid() == 0:  # the server refuses to run as root
            shutil.chown(folder, "postgres")
            self._options |= {"user": "postgres", "group": "postgres", "extra_groups": []}
        self._numbers = itertools.count()
        (folder / "password").write_text(PASSWORD)
        (folder / "password").chmod(0o644)
        how = "-D data -U ci --pwfile password -A scram-sha-256 -E UTF8 --locale C --no-sync"
        subprocess.run([self._programs / "initdb", *how.split()], check=True, **self._options)

    def url(self, database):
        return f"postgresql://ci:{PASSWORD}@{quote(str(self.folder), safe='')}:5432/{database}"

    def start(self):
        how = ["-D", "data", "-k", self.folder, "-p", "5432", "-h", "", "-F"]
        self._process = subprocess.Popen([self._programs / "postgres", *how], **self._options)
        ask = [self._programs / "pg_isready", "-q", "-d", self.url("postgres")]
        until(lambda: self._process.poll() is not None or subprocess.run(ask).returncode == 0)
        assert self._process.poll() is None, "the server did not start"

    def stop(self):
        self._process.send_signal(signal.SIGINT)
        self._process.wait(30)

    def create(self, options=""):
        name = f"test{next(self._numbers)}"
        query(self.url("postgres"), f"CREATE DATABASE {name} {options}")
        return self.url(name)


def query(url, text, *parameters):
    import psycopg

    with psycopg.connect(url, autocommit=True, options="-c search_path=meshnode") as db:
        cursor = db.execute(text, parameters or None)
        return cursor.fetchall() if cursor.description else None


@pytest.fixture(scope="session")
def server():
    # pytest's own folders are closed to other users, and too long for a socket's name.
    with tempfile.TemporaryDirectory(prefix="meshnode-") as folder:
        running = Server(Path(folder))
        running.start()
        yield running
        running.stop()


@pytest.fixture
def url(server):
    return server.create()


@pytest.fixture
def sql(url):
    return lambda text, *parameters: query(url, text, *parameters)


@pytest.fixture
def client(url):
    """Connects to the test's database. With `working`, a worker runs on a thread as well."""
    with ExitStack() as stack:

        def make(*definitions, working=False):
            workflows = stack.enter_context(connect(url, *definitions))
            if working:
                pool, stop = stack.enter_context(ThreadPoolExecutor(1)), threading.Event()
                worker = pool.submit(workflows.work, stalled_after=timedelta(seconds=3), stop=stop)
                stack.callback(worker.result, 30)
                stack.callback(stop.set)
            return workflows

        yield make
