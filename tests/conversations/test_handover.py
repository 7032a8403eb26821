"""The command line, and a conversation that passes between two real nodes."""

import json
import signal

import pytest

from meshnode.base import times
from meshnode.local import config
from tests.support.processes import address, converge, stop
from tests.support.services import STALL
from tests.support.tooling import SECRET, equip
from tests.support.waiting import until


@pytest.fixture
def chat_on(cli):
    def run(node, *arguments, status=0, input=None):
        result = cli("--dir", node.path, "chat", *arguments, input=input)
        assert result.exit_code == status, result.stderr
        return result.stderr if status else result.stdout.strip()

    return run


def test_a_conversation_is_handed_over_and_both_go_on_while_apart(
    processes, new_mesh, llm, chat_on, monkeypatch
):
    laptop, teammate = nodes = new_mesh("laptop", "teammate", clock=times.system_clock)
    monkeypatch.setenv("MY_KEY", SECRET)
    llm.key = SECRET
    for node in nodes:
        config.store(node._folder.config, "destinations", llm.address)
    connect = ("connect", "small", "--url", llm.url, "--key-from", "MY_KEY")
    chat_on(laptop, *connect, "--shared")
    teammate.memory.learn("The cache must stay bounded", subject="src/cache.py")
    daemons = [processes.up(laptop), processes.up(teammate, "--peer", address(laptop))]
    converge(*nodes)

    id = chat_on(laptop, "new", "Cache")
    assert chat_on(laptop, "say", id, "Grow src/cache.py?") == "You said: Grow src/cache.py?"
    assert "must stay bounded" in llm.asked[-1].system
    assert teammate.conversations.list() == []
    chat_on(laptop, "share", id)
    until(teammate.conversations.list)
    assert chat_on(teammate, "say", id, "How far?") == "You said: How far?"
    assert laptop.tools.audit()[0].data["executor"] == "teammate"
    until(lambda: "You said: How far?" in chat_on(laptop, "show", id))
    for daemon in daemons:
        stop(daemon)

    chat_on(teammate, *connect, "--name", "local")
    chat_on(laptop, "say", id, "On the train")
    chat_on(teammate, "say", id, "At the desk", "--process", "local")
    assert ("must stay bounded" in llm.asked[-1].system, len(llm.asked[-1].messages)) == (True, 5)
    processes.up(laptop)
    teammate.network.sync(address(laptop))
    shown = [chat_on(node, "show", id) for node in nodes]
    assert shown[0] == shown[1]
    assert shown[0].endswith(
        "5. teammate  [2 of 2]\n   At the desk\n\n6. agent\n   You said: At the desk"
    )
    assert chat_on(teammate, "select", id, 5, 1).endswith("You said: On the train")


def test_the_interactive_mode_takes_turns_and_commands(node, mine, model, cli):
    lines = [
        "-x \x1b[2J marks it",
        '/edit 1 It\'s "quoted"',
        "/show",
        "/regenerate 2",
        "/select 9 1",
        "/nonsense",
        "/prompt /src/x.py",
        "/fork 2",
        "In the fork",
        "/quit",
        "Never said",
    ]
    result = cli("--dir", node.path, "chat", input="\n".join(lines))
    assert (result.exit_code, "\x1b" in result.output) == (0, False)
    assert '1. a  [2 of 2]\n   It\'s "quoted"\n\n2. agent  stale' in result.stdout
    assert "Error: there is no turn 9" in result.stderr
    assert "/select TURN NUMBER" in result.stderr
    fork, first = (mine.get(each.id).tree().path for each in mine.list())
    assert [each.text for each in first] == ['It\'s "quoted"', 'You said: It\'s "quoted"']
    assert fork[-1].text == "You said: In the fork"


def test_with_no_model_the_command_says_how_to_add_one(node, chat_on):
    chat_on(node, "new", "Notes")
    assert "meshnode chat connect" in chat_on(node, "say", "last", "Hello", status=1)
    for number in range(6):
        chat_on(node, "say", "last", "-", "--no-reply", input=f"Line {number}".encode("utf-16"))
    assert chat_on(node, "compress", "last") == "1-2 (extractive): Hello Line 0"
    assert json.loads(chat_on(node, "recall", "line 5", "--json"))[0]["content"] == "Line 5"
    assert chat_on(node, "--user", "bob", "list") == ""
    assert "private" in chat_on(node, "list")


def test_with_no_daemon_only_one_command_asks_the_model_and_ctrl_c_cancels(
    processes, new_node, llm
):
    node = equip(new_node("b", clock=times.system_clock), llm)
    node.conversations.connect("small", url=llm.url)
    chat = node.conversations.create("Slow")
    llm.script(STALL)
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = processes.start(node.path, "chat", "say", chat.id, "Hello", prelude=prelude)
    until(lambda: llm.requests)
    node.conversations.catch_up()
    assert stop(command, signal.SIGINT) != 0
    assert (chat.tree().path[-1].error, len(llm.requests)) == ("it was cancelled", 1)
