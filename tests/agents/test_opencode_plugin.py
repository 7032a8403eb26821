"""The plugin that `setup opencode` writes, run by Node.js and called as OpenCode calls it."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.agents.projects import write

NODE = shutil.which("node")
pytestmark = pytest.mark.skipif(not NODE, reason="it needs Node.js")

CONVERSATION = """
import { Meshnode } from "./plugin.mjs";
const plugin = await Meshnode({ directory: process.cwd() });
const message = { id: "msg_1", sessionID: "ses_1" };
const parts = [{ id: "prt_1", type: "text", text: "Go on" }];
await plugin["chat.message"]({ sessionID: "ses_1" }, { message, parts });
const use = async (tool, args, metadata) => {
  const result = { output: "output", metadata };
  await plugin["tool.execute.after"]({ tool, sessionID: "ses_1", args }, result);
  return result.output;
};
const read = () => use("read", { filePath: "a.py" });
const outputs = [await read(), await use("todowrite", {})];
outputs.push(await use("bash", { command: "make" }, { exit: 2 }));
await plugin.event({ event: { type: "session.compacted", properties: { sessionID: "ses_1" } } });
outputs.push(await read());
console.log(JSON.stringify({ parts, outputs }));
"""
ECHO = """
import json, sys
event = json.load(sys.stdin)
exit = event.get("tool_response", {}).get("metadata", {}).get("exit")
words = [event["hook_event_name"], *map(event.get, ("source", "prompt", "tool_name")), exit]
context = " ".join(str(each) for each in words if each)
print(json.dumps({"hookSpecificOutput": {"additionalContext": context}}))
"""


@pytest.fixture
def converse(cli, tmp_path):
    cli("setup", "opencode")
    shutil.copy(".opencode/plugins/meshnode.js", "plugin.mjs")
    write("conversation.mjs", CONVERSATION)

    def run(program=None):
        if program:
            write(tmp_path / "bin/meshnode", f"#!{sys.executable}\n{program}", 0o755)
        environment = os.environ | {"PATH": str(tmp_path / "bin")}
        return json.loads(subprocess.check_output([NODE, "conversation.mjs"], env=environment))

    return run


def test_answers_join_the_prompt_and_the_results_and_compaction_briefs_again(converse):
    seen = converse(ECHO)
    typed, added = seen["parts"]
    assert added["text"] == "SessionStart startup\n\nUserPromptSubmit Go on"
    assert (added["synthetic"], added["messageID"], added["sessionID"]) == (True, "msg_1", "ses_1")
    assert added["id"] > typed["id"]
    assert seen["outputs"] == [
        "output\n\nPostToolUse read",
        "output",
        "output\n\nPostToolUse bash 2",
        "output\n\nSessionStart compact\n\nPostToolUse read",
    ]


@pytest.mark.parametrize("program", [None, "raise SystemExit('broken')"])
def test_a_missing_or_broken_meshnode_changes_nothing(converse, program):
    seen = converse(program)
    assert (len(seen["parts"]), set(seen["outputs"])) == (1, {"output"})


def test_a_note_reaches_the_result_of_a_read_once(converse, cli):
    write("a.py", "")
    for number in range(12):  # so that the briefing has no room for the oldest
        subject = f"concept {number}" if number else "a.py"
        cli("learn", f"Lesson {number} holds", "--subject", subject)
    seen = converse("from meshnode.cli import main\nmain()")
    assert "Lesson 11 holds" in seen["parts"][1]["text"]
    assert ["Lesson 0 holds" in each for each in seen["outputs"][:3]] == [True, False, False]
