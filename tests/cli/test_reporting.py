"""`meshnode run` as a real process, and reports through `ingest`."""

import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.memory.projects import report, start_project
from tests.memory.samples import weights


@pytest.fixture(autouse=True)
def project(isolated):
    start_project()


@pytest.fixture
def start(processes, node):
    def start(script, *options, **streams):
        return processes.start(node.path, "run", *options, "--", "sh", "-c", script, **streams)

    return start


def finish(process, input=""):
    return (*process.communicate(input, timeout=60), process.returncode)


def test_streams_and_status_pass_through_and_the_error_is_kept(start, node):
    script = "cat; echo 'a.c:3:1: error: no type' >&2; seq 50 >&2; exit 3"
    stdout, stderr, status = finish(start(script, "--task", "build"), "in")
    numbers = "".join(f"{n + 1}\n" for n in range(50))
    assert (stdout, stderr, status) == ("in", f"a.c:3:1: error: no type\n{numbers}", 3)
    (caution,) = node.memory.context("src/auth.py").relationships
    assert (caution.target, caution.sources[0].text) == ("build", "a.c:3:1: error: no type")
    assert finish(start("true", "--task", "build")) == ("", "", 0)
    assert node.memory.count() == 2


def test_any_bytes_keep_their_order_in_a_shared_destination(start):
    data = bytes(range(256)) * 20_000
    Path("data").write_bytes(data)
    with Path("out").open("wb") as out:
        finish(start("echo a; echo b >&2; cat data; echo c >&2", stdout=out, stderr=out))
    assert Path("out").read_bytes() == b"a\nb\n" + data + b"c\n"


def test_a_command_on_a_terminal_sees_a_terminal(start):
    ours, theirs = os.openpty()
    assert finish(start("test -t 1 && ! test -t 2 && echo yes", stdout=theirs))[2] == 0
    assert os.read(ours, 100) == b"yes\r\n"
    os.close(ours)
    os.close(theirs)


def test_a_crash_is_a_failure_and_ends_us_by_the_same_signal(start, node):
    assert finish(start("ulimit -c 0; kill -SEGV $$"))[2] == -signal.SIGSEGV
    assert node.memory.count() == 1


def test_a_signal_reaches_the_command_and_a_stopped_run_is_not_recorded(start, node):
    waiting = start("echo ready; exec cat")
    trapping = start("trap 'exit 9' TERM; echo ready; for n in $(seq 600); do sleep 0.1; done")
    for process in (waiting, trapping):
        process.stdout.readline()
        process.terminate()
    assert (waiting.wait(60), trapping.wait(60), node.memory.count()) == (-signal.SIGTERM, 9, 0)


def test_a_closed_stream_does_not_stop_the_command(processes, node):
    process = processes.start(node.path, "run", "true", prelude="import os; os.close(1)")
    assert finish(process)[1:] == ("", 0)


def test_a_reader_that_leaves_ends_the_command(start):
    process = start("exec seq 100000000")
    process.stdout.close()
    assert process.wait(60) == -signal.SIGPIPE


def test_what_the_command_leaves_running_is_not_waited_for_and_keeps_its_output(start):
    process = start("exec 3<&0; (read line <&3; echo $line) &")
    assert process.wait(60) == 0
    assert finish(process, "late\n")[0] == "late\n"


@pytest.mark.parametrize("status", [0, 5])
def test_a_failure_to_record_changes_no_status(processes, tmp_path, status):
    process = processes.start(tmp_path / "none", "run", "sh", "-c", f"echo out; exit {status}")
    stdout, stderr, actual = finish(process)
    assert (stdout, actual, stderr.count("\n")) == ("out\n", status, 1)
    assert stderr.startswith("meshnode: the result is not recorded")


@pytest.mark.parametrize(("command", "status"), [("no-such-command", 127), ("./pom.xml", 126)])
def test_a_command_that_cannot_start_ends_as_in_a_shell(processes, node, command, status):
    _, stderr, actual = finish(processes.start(node.path, "run", command))
    assert (actual, command in stderr, node.memory.count()) == (status, True, 0)


def test_several_reports_are_one_run_dated_by_their_files(cli, node):
    Path("a.xml").write_bytes(report(["a"]))
    Path("b.xml").write_bytes(report(["b"])[:-3])
    arguments = ("--dir", node.path, "ingest", "a.xml", "b.xml")
    assert "b.xml: line 1" in cli(*arguments).stderr
    Path("b.xml").write_bytes(report(["b"]))
    assert cli(*arguments).stdout == "Added 2 occurrences.\n"
    assert cli(*arguments).stdout == "Added 0 occurrences; 2 already known.\n"
    Path("b.xml").write_bytes(report(["c"]))
    assert "No file is blamed" in cli(*arguments, "--since=HEAD").stderr


def test_the_example_workflow_s_commands_report_through_a_token(node, serve):
    path = Path(__file__).parents[2] / "examples" / "github-actions.yml"
    commands = re.findall(r"run: meshnode (.*)", path.read_text())
    token = node.network.invite(addresses=[str(serve(node).address)], ephemeral=True)
    Path("report.xml").write_bytes(report(["login"]))
    Path("Makefile").write_text("lint:\n\tfalse\n")
    statuses = [
        subprocess.run(
            [sys.executable, "-m", "meshnode", *shlex.split(command)],
            env=os.environ | {"MESHNODE_INVITE": token, "PYTHONPATH": str(path.parents[1])},
        ).returncode
        for command in commands
    ]
    assert statuses == [2, 0]
    assert weights(node, "src/auth.py", all=True).keys() == {"lint", "login"}
