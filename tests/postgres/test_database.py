"""The schema, the queue's rows, and errors."""

import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from meshnode.errors import MeshnodeError, StorageError
from meshnode.workflows import step, wait
from meshnode.workflows.postgres import connect
from tests.support.waiting import until
from tests.workflows.contract import chain, gate, noting

pytestmark = pytest.mark.postgres

JOBS = "SELECT task_name, status::text FROM procrastinate_jobs ORDER BY id"
CONNECTING = """
import sys
import meshnode.workflows.postgres.facade as facade
print(flush=True)
facade.PostgresWorkflows(sys.stdin.read()).close()
"""


def test_many_processes_create_the_schema_at_once(url, sql):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    children = [subprocess.Popen([sys.executable, "-c", CONNECTING], **pipes) for _ in range(4)]
    for child in children:
        with child.stdout:
            child.stdout.readline()
    for child in children:
        with child.stdin:
            child.stdin.write(url)
    assert [child.wait(30) for child in children] == [0] * 4
    assert sql("SELECT version FROM schema_version") == [(1,)]
    assert sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public'") == []


def test_a_newer_schema_is_refused(client, sql):
    client()
    sql("UPDATE schema_version SET version = 2")
    with pytest.raises(StorageError, match=r"has version 2 .* upgrade meshnode"):
        client()


def test_a_database_that_cannot_hold_all_text_is_refused(server):
    with pytest.raises(StorageError, match="encoded in LATIN1"):
        connect(server.create("ENCODING LATIN1 TEMPLATE template0"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("hunter2", "hunter2x", "password authentication failed"),
        ("/test", "/absent", "does not exist"),
        (":5432", ":5433", "No such file"),
        ("hunter2", "hunter2%zz", "malformed"),
        ("hunter2", "a@hunter2", "%40"),
        ("postgresql://", "", "malformed"),
    ],
)
def test_an_error_names_its_cause_and_not_the_password(url, old, new, cause, caplog):
    wrong = url.replace(old, new)
    with pytest.raises(MeshnodeError, match=cause) as failure:
        connect(wrong)
    assert "hunter2" not in "".join(traceback.format_exception(failure.value)) + caplog.text


def test_a_lock_holds_up_no_other_instance(client):
    workflows = client(gate())
    with ThreadPoolExecutor(1) as pool, workflows._driver.storage.lock("1"):
        assert pool.submit(workflows.start, "flow", "2").result(30).status == "waiting"


def test_an_instance_and_its_job_are_stored_together_or_not_at_all(client, sql):
    workflows = client(chain(noting([], "first")))
    sql("ALTER TABLE procrastinate_jobs ADD CONSTRAINT no_job CHECK (false)")
    with pytest.raises(StorageError, match="no_job"):
        workflows.start("flow", "1")
    assert workflows.list() == []
    sql("ALTER TABLE procrastinate_jobs DROP CONSTRAINT no_job")

    def start_and_fail():
        with workflows._driver.storage.lock("1"):
            workflows.start("flow", "1")
            raise OSError("cut off")

    with pytest.raises(OSError, match="cut off"):
        start_and_fail()
    assert (workflows.list(), sql(JOBS)) == ([], [])


def test_requests_share_one_job_which_has_the_tags_and_goes_with_a_cancel(client, sql):
    workflows = client(gate(tags=["urgent"], version=3))
    workflows.start("flow", "1")
    for _ in range(3):
        workflows.resume("flow", "1", "go")
    queued = sql("SELECT queue_name, args -> 'tags' FROM procrastinate_jobs")
    assert queued == [("flow@3", ["urgent"])]
    workflows.cancel("flow", "1")
    assert sql(JOBS) == []


def test_a_running_step_and_a_timer_are_each_queued_once_and_leave_nothing(client, sql):
    entered, release = threading.Event(), threading.Event()
    slow = step(name="slow")(lambda run: entered.set() or release.wait(30))
    workflows = client(chain(slow, wait("gate", "go", timeout=timedelta(days=1))), working=True)

    def settles_at(jobs):
        for _ in range(3):
            workflows._driver.drive("1/flow/1")
        return until(lambda: sql(JOBS) == jobs, 10)

    workflows.start("flow", "1")
    assert entered.wait(30)
    assert settles_at([("meshnode.work", "doing")])
    release.set()
    assert workflows.wait("flow", "1", 30).status == "waiting"
    assert settles_at([("meshnode.drive", "todo")])
    workflows.resume("flow", "1", "go")
    assert workflows.wait("flow", "1", 30, to_end=True).status == "completed"
    assert settles_at([])


def test_an_instance_waits_for_a_worker_that_has_its_version(client):
    ran = []
    old, new = (chain(noting(ran, f"v{n}"), version=n) for n in (1, 2))
    workflows = client(old, working=True)
    workflows.start(new, "new")
    workflows.start(old, "old")
    assert workflows.wait("flow", "old", 30).status == "completed"
    assert workflows.get("flow", "new").status == "pending"
    assert client(new, working=True).wait("flow", "new", 30).status == "completed"
    assert ran == ["v1", "v2"]


def test_a_worker_that_starts_replaces_jobs_that_are_gone(client, sql):
    flow = chain(noting([], "only"))
    client(flow).start("flow", "1")
    sql("DELETE FROM procrastinate_jobs")
    assert client(flow, working=True).wait("flow", "1", 30).status == "completed"


def test_a_step_that_is_interrupted_again_and_again_becomes_a_dead_letter(client, sql):
    ran = []
    flow = chain(noting(ran, "deadly"))
    workflows = client(flow)
    workflows.start("flow", "1")
    workflows._driver.drive("1/flow/1")
    sql("UPDATE procrastinate_jobs SET status = 'doing', attempts = 4")
    assert "interrupted 5 times" in client(flow, working=True).wait("flow", "1", 30).problem
    assert ran == []
    workflows.retry("flow", "1")
    assert workflows.wait("flow", "1", 30).status == "completed"
