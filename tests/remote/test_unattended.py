"""Exchanges that no one asks for: the daemon's, and those that hooks and writes set off."""

import os
import shutil
import subprocess
from contextlib import closing
from http.client import HTTPConnection

import pytest

from meshnode import Node, PeerError
from meshnode.agents import mcp_tools
from meshnode.agents.hooks.clients import EVENTS
from meshnode.base import system, times
from meshnode.daemon import one_exchange
from meshnode.daemon.remote_task import RemoteTask
from meshnode.node import background
from meshnode.remote import pacing, setting
from tests.agents.conversations import Agent
from tests.support.git_hosts import bare_repository, git, script
from tests.support.nodes import deliver, enrol
from tests.support.processes import stop
from tests.support.waiting import until

DECISION = "Refunds go back to the card that paid"
STOPS = dict.fromkeys(EVENTS, "Stop") | {"gemini": "AfterAgent", "cursor": "stop"}


@pytest.fixture
def here(monkeypatch):
    """The node of the current repository, which may exchange in the background."""
    monkeypatch.delenv("MESHNODE_BACKGROUND")
    git(".", "init")
    with Node.init(name="bo") as node:
        yield node


@pytest.fixture
def ann(here, new_node, tmp_path):
    """A teammate of `here`, who shares only a remote with it."""
    bare_repository(host := tmp_path / "host.git")
    enrol(ann := new_node("ann"), here)
    ann.remote.add(str(host))
    deliver(ann, here)
    here.remote.add(str(host))
    return ann


@pytest.fixture
def spawned(here, monkeypatch):
    """The delay of each process that would have been started."""
    delays = []
    monkeypatch.setattr(background, "_spawn", lambda folder, delay: delays.append(delay))
    return delays


def share(node, url="/nowhere/host.git"):
    setting.share(node._team, setting.Setting(url, "refs/meshnode/log"))


def is_locked(path):
    with open(path, "ab") as file:
        return not system.try_lock(file.fileno())


def wait_for_background(node):
    """The waiting lock is read first, since a process takes the other before it frees that."""
    until(lambda: not is_locked(node.path / background.WAITING))
    until(lambda: not is_locked(node.path / background.RUNNING))


@pytest.mark.parametrize("client", EVENTS)
def test_each_clients_stop_is_registered_and_sets_off_an_exchange(here, spawned, client):
    share(here)
    assert STOPS[client] in EVENTS[client]
    assert (Agent(client).send(STOPS[client]), spawned) == ("", [0])


def test_nothing_is_set_off_without_a_remote_beside_a_daemon_or_when_switched_off(
    here, spawned, cli, monkeypatch
):
    Agent().send("SessionStart")
    share(here)
    with here._folder.daemon_lock():
        Agent().send("SessionStart")
    Agent().send("SubagentStart")
    cli("notes")
    cli("learn", "Only for me", "--subject", "refunds", "--private")
    monkeypatch.setenv("MESHNODE_BACKGROUND", "false")
    Agent().send("SessionStart")
    assert spawned == []


def test_a_write_by_a_command_or_a_tool_sets_off_an_exchange(here, spawned, cli):
    share(here)
    cli("learn", DECISION, "--subject", "refunds")
    mcp_tools.call(None, "decide", {"text": "Invoices are final", "subject": "invoices"})
    assert spawned == [background.GATHER_SECONDS] * 2


def test_no_process_starts_while_one_waits_for_its_turn(here, monkeypatch):
    share(here)
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("it started one"))
    with open(here.path / background.WAITING, "ab") as waiting:
        system.try_lock(waiting.fileno())
        background.request(here._core, background.Occasion.START)


@pytest.mark.slow
def test_a_start_brings_news_to_the_next_prompt_once(here, ann):
    ann.memory.decide(DECISION, subject="refunds")
    ann.remote.exchange()
    agent = Agent()
    assert DECISION not in agent.send("SessionStart")
    here.memory.learn("My own lesson", subject="lessons")
    wait_for_background(here)
    told = agent.prompt("thanks, go on")
    assert (DECISION in told, "My own lesson" in told) == (True, False)
    assert agent.prompt("and on") == ""


@pytest.mark.slow
def test_a_stop_sends_what_was_written_and_then_rests(here, ann):
    here.memory.decide(DECISION, subject="refunds")
    Agent().send("Stop")
    wait_for_background(here)
    assert ann.remote.exchange().received == 1
    Agent().send("Stop")
    assert not is_locked(here.path / background.WAITING)


@pytest.mark.slow
def test_the_next_exchange_waits_out_a_gap_that_is_longer_after_an_error(
    here, ann, tmp_path, monkeypatch
):
    pauses = []
    monkeypatch.setattr(one_exchange, "sleep", pauses.append)
    monkeypatch.setattr(background, "seconds_since_last", lambda folder: 3)

    def run():
        one_exchange.run(here._folder, os.open(os.devnull, os.O_RDONLY), 0)

    run()
    shutil.rmtree(tmp_path / "host.git")
    for _ in range(2):
        with pytest.raises(PeerError, match="no repository"):
            run()
    assert pauses == [0, 7, 57]


@pytest.mark.slow
def test_the_daemon_pushes_and_polls_at_its_pace_and_loses_nothing_to_an_outage(
    here, ann, clock, tmp_path
):
    task = RemoteTask(ann._core)

    def after(microseconds):
        clock.now += microseconds
        task.step(ann._core)

    after(0)
    here.memory.decide(DECISION, subject="refunds")
    here.remote.exchange()
    after(times.SECOND)
    assert ann.heads() != here.heads()
    after(pacing.POLL)
    assert ann.heads() == here.heads()
    away = shutil.move(host := tmp_path / "host.git", tmp_path / "away")
    ann.memory.learn("Written in the outage", subject="outages")
    after(pacing.POLL)
    assert "no repository" in ann.remote.status().error
    shutil.move(away, host)
    after(pacing.POLL)
    assert here.remote.exchange().received == 1
    after(pacing.POLL)
    ann.memory.learn("Written afterwards", subject="outages")
    after(0)
    after(pacing.GATHER)
    assert here.remote.exchange().received == 1


@pytest.mark.slow
def test_a_daemon_stops_at_once_while_the_host_hangs(node, processes, tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    script(tmp_path / "ssh", f"exec 3<> {pipe}; touch {tmp_path}/called; read _ <&3")
    monkeypatch.setenv("GIT_SSH_COMMAND", str(tmp_path / "ssh"))
    share(node, "git@127.0.0.1:shop.git")
    daemon = processes.up(node)
    until((tmp_path / "called").exists)
    assert stop(daemon) == 0

    def has_reader():
        try:
            os.close(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK))
        except OSError:
            return False
        return True

    until(lambda: not has_reader())


@pytest.mark.slow
def test_down_sends_what_the_daemon_had_not_pushed_or_says_how(here, ann, cli, monkeypatch):
    monkeypatch.setattr("meshnode.daemon.control.stop", lambda folder: True)
    here.remote.exchange()
    assert cli("down").stderr == "Stopped.\n"
    here.memory.decide(DECISION, subject="refunds")
    with monkeypatch.context() as patch:
        patch.setenv("MESHNODE_BACKGROUND", "false")
        assert "lacks 1 commit. Run `meshnode sync`" in cli("down").stderr
    assert "in the background" in cli("down").stderr
    wait_for_background(here)
    assert ann.remote.exchange().received == 1


@pytest.mark.slow
def test_a_newcomers_first_stop_after_admission_sends_its_note_and_the_agent_is_told(
    here, new_node, tmp_path, monkeypatch
):
    monkeypatch.setenv("MESHNODE_BACKGROUND", "false")
    bare_repository(host := tmp_path / "host.git")
    (ann := new_node("ann")).remote.add(str(host))
    here.network.join(ann.network.invite())
    here.memory.decide(DECISION, subject="refunds")
    agent = Agent()
    assert "Cut off" in agent.send("SessionStart")
    assert agent.prompt("go on") == ""
    ann.remote.exchange()

    monkeypatch.delenv("MESHNODE_BACKGROUND")
    monkeypatch.setattr(background, "seconds_since_last", lambda folder: 0)
    agent.send("Stop")
    wait_for_background(here)
    ann.remote.exchange()
    assert DECISION in [each.text for each in ann.memory.notes()]
    assert "No longer cut off" in agent.prompt("go on")
    assert agent.prompt("go on") == ""


def test_a_start_in_a_repository_sets_off_the_personal_nodes_exchange(here, spawned):
    with Node.personal() as own:
        share(own)
    Agent().send("SessionStart")
    assert spawned == [0]


@pytest.mark.slow
def test_down_does_not_wait_for_an_http_call_to_a_host_that_hangs(
    node, processes, cli, tmp_path, monkeypatch
):
    os.mkfifo(pipe := tmp_path / "pipe")
    script(tmp_path / "ssh", f"exec 3<> {pipe}; touch {tmp_path}/called; read _ <&3")
    monkeypatch.setenv("GIT_SSH_COMMAND", str(tmp_path / "ssh"))
    daemon = processes.up(node, "--http", "127.0.0.1:0")
    with closing(HTTPConnection(node.status().http.removeprefix("http://"))) as client:
        headers = {
            "Authorization": f"Bearer {node.tokens.issue('me')}",
            "Content-Type": "application/json",
            "Idempotency-Key": "one",
        }
        client.request("PUT", "/api/v1/remote", '{"url": "git@127.0.0.1:shop.git"}', headers)
        until((tmp_path / "called").exists)
        assert cli("--dir", node.path, "down").stderr == "Stopped.\n"
    assert daemon.wait() == 0
