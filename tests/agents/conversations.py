"""Plays a client's side of a conversation with the hook."""

import json
import os
from pathlib import Path

from meshnode.agents import hooks


class Agent:
    """One conversation, in the current folder. Each method returns what the model is told."""

    def __init__(self, client="claude", **common):
        self.client, self.top = client, Path.cwd()
        self.common = {"session_id": os.urandom(8).hex(), "cwd": str(self.top)} | common

    def send(self, name, **fields):
        request = json.dumps(self.common | {"hook_event_name": name} | fields)
        try:
            output = hooks.answer(request.encode(), None, self.client)
        finally:
            os.chdir(self.top)
        if not output:
            return ""
        match json.loads(output):
            case {"additional_context": text, **rest} if name[0].islower() and not rest:
                return text
            case {"hookSpecificOutput": nested, **rest} if name[0].isupper() and not rest:
                assert nested.pop("hookEventName") == name
                (text,) = nested.values()
                return text
        raise AssertionError(output)

    def prompt(self, text):
        return self.send("UserPromptSubmit", prompt=text)

    def use(self, tool, response=None, **arguments):
        return self.send(
            "PostToolUse", tool_name=tool, tool_input=arguments, tool_response=response
        )

    def runs(self, command, output=""):
        return self.use("Bash", {"stdout": output, "stderr": ""}, command=command)

    def fails(self, command, output="AssertionError: no"):
        call = {"tool_name": "Bash", "tool_input": {"command": command}}
        return self.send("PostToolUseFailure", **call, error=f"Exit code 1\n{output}")


def recorded(node, kind):
    """The data of a node's events of one kind, oldest first."""
    return [each.data for each in reversed(node.recent()) if each.kind == kind]


def stored_bytes(folder):
    """All that is in the files of a folder."""
    return b"".join(each.read_bytes() for each in Path(folder).rglob("*") if each.is_file())
