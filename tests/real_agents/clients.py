"""Claude Code and Codex, each as one running conversation with a scripted model."""

import json
from itertools import count

from tests.real_agents.model import Call, Model, text_of

_KEY = "not-a-key"
_LAST_WORD = "Done."


class MessagesApi:
    """Anthropic's wire format."""

    @staticmethod
    def prompts(request):
        said = [each["content"] for each in request["messages"] if each["role"] == "user"]
        blocks = [b for each in said for b in ([{"text": each}] if isinstance(each, str) else each)]
        return [block["text"] for block in blocks if "text" in block and request.get("tools")]

    @staticmethod
    def events(call, id):
        if call:
            block = {"type": "tool_use", "id": id, "name": call.tool, "input": {}}
            delta = {"type": "input_json_delta", "partial_json": json.dumps(call.input)}
        else:
            block, delta = {"type": "text", "text": ""}, {"type": "text_delta", "text": _LAST_WORD}
        usage = {"input_tokens": 1, "output_tokens": 1}
        message = {"id": id, "type": "message", "role": "assistant", "model": "scripted"}
        stop = {"stop_reason": "tool_use" if call else "end_turn"}
        return [
            {"type": "message_start", "message": {**message, "content": [], "usage": usage}},
            {"type": "content_block_start", "index": 0, "content_block": block},
            {"type": "content_block_delta", "index": 0, "delta": delta},
            {"type": "content_block_stop", "index": 0},
            {"type": "message_delta", "delta": stop, "usage": usage},
            {"type": "message_stop"},
        ]


class ResponsesApi:
    """OpenAI's wire format."""

    @staticmethod
    def prompts(request):
        said = (e for e in request["input"] if e.get("role") == "user" or "recipient" in e)
        return [text_of(each["content"]) for each in said]

    @staticmethod
    def events(call, id):
        if not call:
            content = [{"type": "output_text", "text": _LAST_WORD}]
            item = {"type": "message", "role": "assistant", "content": content}
        elif isinstance(call.input, str):
            item = {"type": "custom_tool_call", "input": call.input}
        else:
            item = {"type": "function_call", "arguments": json.dumps(call.input)}
        if call:
            item |= {"call_id": id, "name": call.tool, "namespace": call.namespace}
        return [
            {"type": "response.created", "response": {"id": id}},
            {"type": "response.output_item.done", "item": item},
            {"type": "response.completed", "response": {"id": id}},
        ]


class Claude:
    """Claude Code. Its user has trusted the project, and lets it edit files and run commands.

    Any other tool that needs an approval is refused.
    """

    name = "claude"
    program = "/agents/claude_agent_sdk/_bundled/claude"

    def __init__(self, member):
        self.model = Model(member.container, member.home, MessagesApi)
        trust = {"projects": {member.project: {"hasTrustDialogAccepted": True}}}
        member.write({f"{member.home}/.claude/.claude.json": json.dumps(trust)})
        environment = {
            "ANTHROPIC_BASE_URL": self.model.url,
            "ANTHROPIC_API_KEY": _KEY,
            "CLAUDE_CONFIG_DIR": f"{member.home}/.claude",
            "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        }
        options = ("--input-format=stream-json", "--output-format=stream-json", "--verbose")
        options += ("--permission-mode=acceptEdits", "--allowedTools=Bash")
        self._client = member.start(self.program, "--print", *options, environment=environment)

    def ask(self, prompt, *calls):
        """Types a prompt, which the model answers with these calls. Returns the finished turn."""
        turn = self.model.expect(prompt, *calls)
        self._client.send({"type": "user", "message": {"role": "user", "content": prompt}})
        result = self._client.receive(lambda message: message["type"] == "result")
        assert len(turn.requests) > len(calls), result
        return turn

    def close(self):
        self._client.close()

    @staticmethod
    def tools(request):
        """The names of the tools that the model can call without a search for them."""
        return " ".join(each["name"] for each in request["tools"] if not each.get("defer_loading"))

    @staticmethod
    def read(path):
        return Call("Read", {"file_path": path})

    @staticmethod
    def edit(path, old, new):
        return Call("Edit", {"file_path": path, "old_string": old, "new_string": new})

    @staticmethod
    def shell(command):
        return Call("Bash", {"command": command})

    @staticmethod
    def mcp(tool, **arguments):
        return Call(f"mcp__meshnode__{tool}", arguments)

    @staticmethod
    def delegate(task):
        """The calls that give a task to a new subagent, and wait for it."""
        return [Call("Agent", {"description": "Help", "prompt": task, "run_in_background": False})]


class Codex:
    """Codex, through the protocol that its own terminal and editor interfaces use.

    Its user has trusted the project and its hooks, as `meshnode setup` asks them to. What needs
    an approval is refused. Its sandbox cannot start in a container, so a turn that has more than
    MCP calls gets full access.
    """

    name = "codex"
    program = "/agents/codex_cli_bin/bin/codex"

    def __init__(self, member):
        self.model = Model(member.container, member.home, ResponsesApi)
        settings = f"""
            model_provider = "scripted"
            check_for_update_on_startup = false
            analytics.enabled = false
            projects."{member.project}".trust_level = "trusted"
            [model_providers.scripted]
            name = "scripted"
            base_url = "{self.model.url}/v1"
            wire_api = "responses"
            env_key = "SCRIPTED_KEY"
        """
        member.write({f"{member.home}/.codex/config.toml": settings})
        environment = {"CODEX_HOME": f"{member.home}/.codex", "SCRIPTED_KEY": _KEY}
        self._client = member.start(self.program, "app-server", environment=environment)
        self._ids = count()
        self._call("initialize", clientInfo={"name": "tests", "version": "1"})
        self._client.send({"method": "initialized"})
        self._trust_hooks(member.project)
        options = {"cwd": member.project, "approvalPolicy": "never"}
        self._thread = self._call("thread/start", **options)["thread"]["id"]

    def _trust_hooks(self, project):
        (found,) = self._call("hooks/list", cwds=[project])["data"]
        trust = {hook["key"]: {"trusted_hash": hook["currentHash"]} for hook in found["hooks"]}
        edit = {"keyPath": "hooks.state", "value": trust, "mergeStrategy": "upsert"}
        self._call("config/batchWrite", edits=[edit], reloadUserConfig=True)

    def _call(self, method, **params):
        id = next(self._ids)
        self._client.send({"id": id, "method": method, "params": params})
        answer = self._client.receive(lambda each: each.get("id") == id and "method" not in each)
        assert "result" in answer, answer
        return answer["result"]

    def ask(self, prompt, *calls):
        """Types a prompt, which the model answers with these calls. Returns the finished turn."""
        turn = self.model.expect(prompt, *calls)
        is_mcp = all("tools.mcp__" in call.input for call in calls)
        sandbox = {"type": "workspaceWrite" if is_mcp else "dangerFullAccess"}
        typed = [{"type": "text", "text": prompt}]
        self._call("turn/start", threadId=self._thread, input=typed, sandboxPolicy=sandbox)
        result = self._client.receive(self._ends_turn)
        assert len(turn.requests) > len(calls), result
        return turn

    def _ends_turn(self, message):
        is_end = message.get("method") == "turn/completed"
        return is_end and message["params"]["threadId"] == self._thread

    def close(self):
        self._client.close()

    @staticmethod
    def tools(request):
        """The descriptions of the tools that the model can call without a search for them."""
        return text_of([each["tools"] for each in request["input"] if "tools" in each])

    @classmethod
    def read(cls, path):
        """It has no tool for that."""
        return cls.shell(f"nl -ba {path} | sed -n '1,200p'")

    @classmethod
    def edit(cls, path, old, new):
        patch = f"*** Begin Patch\n*** Update File: {path}\n@@\n-{old}\n+{new}\n*** End Patch"
        return cls.tool("apply_patch", patch)

    @staticmethod
    def tool(name, input):
        """Its default model calls each tool from JavaScript."""
        return Call("exec", f"text(await tools.{name}({json.dumps(input)}));")

    @classmethod
    def shell(cls, command):
        return cls.tool("exec_command", {"cmd": command, "login": False})

    @classmethod
    def mcp(cls, tool, **arguments):
        return cls.tool(f"mcp__meshnode__{tool}", arguments)

    @staticmethod
    def delegate(task):
        """The calls that give a task to a new subagent, and wait for it."""
        options = {"task_name": "helper", "message": task, "fork_turns": "none"}
        calls = {"spawn_agent": options, "wait_agent": {"timeout_ms": 120_000}}
        return [Call(tool, input, "collaboration") for tool, input in calls.items()]
