"""Which process answers, which tool does the background work, and setting up a first of each."""

from collections.abc import Mapping
from contextlib import suppress

from meshnode.conversations import prompts
from meshnode.conversations.model import Header
from meshnode.errors import InputError, NotFoundError
from meshnode.memory.secrets import mask
from meshnode.text import describe
from meshnode.tools import Item, Tools
from meshnode.tools.processes import ATTEMPTS, Process

DEFAULT_BUDGET = Process.model_fields["token_budget"].default

_SLACK_SECONDS = 600  # for waiting in a queue, and pauses between attempts


class NoModelError(InputError):
    """No process could make a reply."""


def process_for(tools: Tools, header: Header, wanted: str | None) -> Item[Process]:
    """The one that is named, or the conversation's last, or the user's newest that has a model.

    It never picks a teammate's by itself, since that would send them the conversation.
    """
    if wanted is not None:
        named = [e for e in tools.processes.list() if e.name.casefold() == wanted.casefold()]
        own_first = sorted(named, key=lambda each: each.owner != tools.user)
        return own_first[0] if named else tools.processes.get(wanted)
    with suppress(NotFoundError):
        return tools.processes.get(header.process_id)
    usable = [each for each in tools.processes.list() if _models_of(each.draft)]
    for each in usable:
        if each.owner == tools.user:
            return each
    shared = f", or choose a shared process, such as {describe(usable[0].name)}" if usable else ""
    raise NoModelError(
        "you have no process with an LLM service to reply with; add one with"
        f" `meshnode chat connect`{shared}"
    )


def budget_for(tools: Tools, header: Header, wanted: str | None = None) -> int:
    try:
        return process_for(tools, header, wanted).draft.token_budget
    except NoModelError:
        return int(DEFAULT_BUDGET)


def longest_seconds(process: Process) -> float:
    return _SLACK_SECONDS + sum(ATTEMPTS * step.seconds for step in process.steps)


def ask(
    tools: Tools, header: Header, instruction: str, text: str, limit: int, *, is_private: bool
) -> str:
    """Waits for a model's answer, of up to `limit` tokens. Empty if there is none, or it fails."""
    if not text or (tool := _tool_for(tools, header, is_private)) is None:
        return ""
    try:
        question = {"system": instruction, "prompt": text, "maxTokens": 2 * limit}
        run = tools.runs.wait(tools.runs.call(tool, question, priority="low")["id"])
    except (InputError, NotFoundError):
        return ""
    if run["status"] == "failed":  # no one would take the result of a retry
        tools.runs.cancel(run["id"])
    return prompts.shortened(mask(text_of(run["result"]))[0], limit)


def _tool_for(tools: Tools, header: Header, is_private: bool) -> str | None:
    """The model of the conversation's process. A shared conversation's may be a teammate's choice,
    which private text must not go to.
    """
    with suppress(NoModelError):
        chosen = Header("", "", "", 0) if is_private and header.is_shared else header
        return next(iter(_models_of(process_for(tools, chosen, None).draft)), None)
    return None


def connect(
    tools: Tools,
    config: Mapping[str, object],
    name: str,
    key: str | None,
    budget: int,
    shared: bool,
) -> Item[Process]:
    secret = tools.secrets.create({"name": name, "value": key}).id if key else None
    service = tools.services.create(
        {"name": name, "type": "llm", "config": config, "secretId": secret}
    )
    tool = tools.tools.create({"name": name, "serviceId": service.id, "shared": shared})
    steps = [{"id": "reply", "toolId": tool.id}]
    return tools.processes.create(
        {"name": name, "steps": steps, "tokenBudget": budget, "shared": shared}
    )


def text_of(result: object) -> str:
    """Of a process's result: itself if it is text, or else its `text`."""
    text = result.get("text") if isinstance(result, dict) else result
    return text.strip() if isinstance(text, str) else ""


def _models_of(process: Process) -> list[str]:
    return [id_ for id_, use in process.uses.items() if use.type == "llm"]
