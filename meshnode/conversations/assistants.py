"""Which process answers, which tool does the background work, and setting up a first of each."""

from contextlib import suppress

from meshnode.base.secrets import mask
from meshnode.base.text import describe
from meshnode.base.times import SECOND
from meshnode.conversations import prompts
from meshnode.conversations.context import Desk
from meshnode.conversations.model import Header
from meshnode.conversations.prompts import Audience
from meshnode.errors import InputError, NotFoundError
from meshnode.team.users import User
from meshnode.tools import Item, Tools
from meshnode.tools.processes import ATTEMPTS, Process

DEFAULT_BUDGET = Process.model_fields["token_budget"].default

_SLACK_SECONDS = 600  # for waiting in a queue, and pauses between attempts


class NoModelError(InputError):
    """No process could make a reply."""


def process_for(tools: Tools, header: Header, wanted: str | None) -> Item[Process]:
    """The process to reply with: the named one, the conversation's last, or the user's newest.

    The newest is of those with a model. It never picks a teammate's by itself, since that would
    send them the conversation.
    """
    if wanted is not None:
        return _named(tools, wanted)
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


def _named(tools: Tools, wanted: str) -> Item[Process]:
    """Finds a process by id, or else by name, so that no name can pose as another process's id."""
    try:
        return tools.processes.get(wanted)
    except NotFoundError:
        named = [e for e in tools.processes.list() if e.name.casefold() == wanted.casefold()]
        if not named:
            raise
    return min(named, key=lambda each: each.owner != tools.user)


def audience_for(tools: Tools, header: Header, wanted: str | None = None) -> Audience:
    """The audience of the process that would reply, or a default one if there is none."""
    try:
        return audience_of(tools, process_for(tools, header, wanted))
    except NoModelError:
        return Audience(DEFAULT_BUDGET, is_own=True)


def audience_of(tools: Tools, process: Item[Process]) -> Audience:
    """A process's token budget, and whether it and all its tools are the user's own."""
    owners = {process.owner.id, *(use.owner_id for use in process.draft.uses.values())}
    return Audience(process.draft.token_budget, is_own=owners == {tools.user.id})


def is_out_of_reach(desk: Desk, process: Process) -> bool:
    """Whether a process cannot run now: it calls another node, which takes a running daemon."""
    site = desk.runner.site
    is_remote = not all(site.is_here(User.parse(use.owner_id)) for use in process.uses.values())
    return is_remote and site.folder.daemon_pid() is None


def longest_time(process: Process) -> int:
    """The microseconds by which a run of the process has ended, if its node is up."""
    return int((_SLACK_SECONDS + sum(ATTEMPTS * step.seconds for step in process.steps)) * SECOND)


def ask(
    desk: Desk, header: Header, instruction: str, text: str, limit: int, *, is_private: bool
) -> str:
    """Asks a model and waits for up to `limit` tokens. Empty if there is no model, or it fails."""
    if not text or (tool := _tool_for(desk, header, is_private)) is None:
        return ""
    runs = desk.tools.runs
    try:
        question = {"system": instruction, "prompt": text, "maxTokens": 2 * limit}
        run = runs.wait(runs.call(tool, question, priority="low")["id"])
    except (InputError, NotFoundError):
        return ""
    if run["status"] == "failed":  # no one would take the result of a retry
        runs.cancel(run["id"])
    return prompts.shortened(mask(text_of(run["result"]))[0], limit)


def _tool_for(desk: Desk, header: Header, is_private: bool) -> str | None:
    """The model of the conversation's process. Private text goes only to one of the user's own."""
    tools = desk.tools
    try:
        usable = [process_for(tools, header, None)]
    except NoModelError:
        return None
    if is_private:
        usable = [e for e in (*usable, *tools.processes.list()) if audience_of(tools, e).is_own]
    reachable = (each.draft for each in usable if not is_out_of_reach(desk, each.draft))
    return next((tool for each in reachable for tool in _models_of(each)), None)


def text_of(result: object) -> str:
    """The text in a process's result: the result itself, or else its field `text`."""
    text = result.get("text") if isinstance(result, dict) else result
    return text.strip() if isinstance(text, str) else ""


def _models_of(process: Process) -> list[str]:
    return [id_ for id_, use in process.uses.items() if use.type == "llm"]
