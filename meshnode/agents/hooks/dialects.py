"""Reads each client's JSON as one kind of `Event`, and words our reply in that client's way.

The JSON decides how it is read, and not the name on the command line: Cursor and VS Code also run
the hooks that were set up for Claude Code.
"""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum, auto

from meshnode.base.lean_typing import Any, NamedTuple
from meshnode.base.text import describe
from meshnode.errors import InputError

Fields = Mapping[str, Any]


class Moment(Enum):
    """The point in a conversation at which a hook runs."""

    START = auto()
    SUBAGENT_START = auto()
    COMPACTION = auto()  # the agent is about to lose what it was told
    PROMPT = auto()
    BEFORE_TOOL = auto()
    AFTER_TOOL = auto()
    STOP = auto()  # the agent has finished its turn
    END = auto()  # the user has closed the conversation


class Action(Enum):
    """What a tool does."""

    READ = auto()
    EDIT = auto()
    SEARCH = auto()
    SHELL = auto()
    OTHER = auto()


_MOMENTS = {
    "sessionstart": Moment.START,
    "subagentstart": Moment.SUBAGENT_START,
    "precompact": Moment.COMPACTION,
    "userpromptsubmit": Moment.PROMPT,
    "beforesubmitprompt": Moment.PROMPT,
    "beforeagent": Moment.PROMPT,
    "pretooluse": Moment.BEFORE_TOOL,
    "posttooluse": Moment.AFTER_TOOL,
    "posttoolusefailure": Moment.AFTER_TOOL,
    "aftertool": Moment.AFTER_TOOL,
    "stop": Moment.STOP,
    "afteragent": Moment.STOP,
    "sessionend": Moment.END,
}
TOOLS = {
    Action.READ: "read read_file read_many_files",
    Action.EDIT: "edit multiedit write notebookedit delete strreplace write_file replace patch"
    " apply_patch create_file replace_string_in_file multi_replace_string_in_file"
    " insert_edit_into_file edit_notebook_file editfiles",
    Action.SEARCH: "grep grep_search search_file_content",
    Action.SHELL: "bash shell run_shell_command run_in_terminal",
}
_ACTIONS = {name: action for action, names in TOOLS.items() for name in names.split()}


class Call(NamedTuple):
    """One use of a tool."""

    id: str
    tool: str
    action: Action
    arguments: Fields
    response: Fields  # a plain text is under "output"
    error: str | None  # what the client reports if the tool itself has failed
    was_stopped: bool  # by the user, who interrupted or refused it


class Event(NamedTuple):
    """What a client tells a hook."""

    name: str  # the client's own word for it
    moment: Moment
    client: str  # as on the command line
    is_cursors: bool
    conversation: str
    subagent: str
    cwd: str
    is_resumed: bool  # the conversation goes on, with all that it was told
    is_cleared: bool  # it takes the place of one that the user has just closed
    prompt: str
    attachments: list[str]  # the files that came with the prompt
    call: Call

    @property
    def agent(self) -> str:
        """The client that really sent it, which may have run the hooks of Claude Code."""
        if self.is_cursors:
            return "cursor"
        is_foreign_tool = self.call.action is not Action.OTHER and self.call.tool.islower()
        return "vscode" if self.client == "claude" and is_foreign_tool else self.client


def parse(request: bytes, client: str) -> Event | None:
    """Returns the event in a hook's input, or None if it is of a kind that we do not answer."""
    if not isinstance(fields := _decoded(request), dict):
        raise InputError("a hook takes the agent's JSON on stdin; `meshnode setup` installs it")
    name = text_of(fields, "hook_event_name", "hookEventName")
    if (moment := _MOMENTS.get(name.lower())) is None:
        return None
    roots = [each for each in list_of(fields, "workspace_roots") if isinstance(each, str)]
    attached = [each for each in list_of(fields, "attachments") if isinstance(each, dict)]
    return Event(
        name,
        moment,
        client,
        is_cursors=client == "cursor" or "cursor_version" in fields or name[0].islower(),
        conversation=text_of(fields, "conversation_id", "session_id", "sessionId"),
        subagent=text_of(fields, "agent_id"),
        cwd=text_of(fields, "cwd") or next(iter(roots), "") or os.curdir,
        is_resumed=fields.get("source") == "resume",
        is_cleared=fields.get("source") == "clear",
        prompt=text_of(fields, "prompt"),
        attachments=[text_of(each, "file_path", "filePath") for each in attached],
        call=_call(fields, has_failed=name.lower().endswith("failure")),
    )


def reply(event: Event, context: str) -> str:
    """Returns the JSON that adds `context` to what the model reads."""
    if event.is_cursors:
        return json.dumps({"additional_context": context})
    output = {"hookEventName": event.name, "additionalContext": context}
    return json.dumps({"hookSpecificOutput": output})


def _call(fields: Fields, has_failed: bool) -> Call:
    tool = text_of(fields, "tool_name")
    response = _as_fields(fields.get("tool_response"), "output")
    if "tool_output" in fields:  # Cursor's is JSON in a string
        response = _as_fields(_decoded(fields["tool_output"]) or fields["tool_output"], "output")
    error = fields.get("error") or fields.get("error_message") or response.get("error")
    if isinstance(error, dict):
        error = text_of(error, "message")
    elif error and not isinstance(error, str):
        error = describe(error)
    stops = (fields.get("is_interrupt"), response.get("interrupted"))
    return Call(
        text_of(fields, "tool_use_id"),
        tool,
        _ACTIONS.get(tool.lower(), Action.OTHER),
        _as_fields(fields.get("tool_input"), "command"),
        response,
        error=(error or "") if error or has_failed else None,
        was_stopped=any(stops) or fields.get("failure_type") == "permission_denied",
    )


def _decoded(content: object) -> object:
    with suppress(ValueError, RecursionError):
        if isinstance(content, str | bytes):
            return json.loads(content)
    return None


def _as_fields(value: object, name: str) -> Fields:
    return value if isinstance(value, dict) else {name: value}


def text_of(fields: Fields, *names: str) -> str:
    """Returns the first of these fields that is some text, or nothing."""
    return next((each for each in map(fields.get, names) if each and isinstance(each, str)), "")


def list_of(fields: Fields, *names: str) -> list[Any]:
    """Returns the items of those of these fields that are lists."""
    return [item for each in map(fields.get, names) if isinstance(each, list) for item in each]
