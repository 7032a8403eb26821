"""Whether a user can use a tool now. The same checks serve a job and a process's health."""

from typing import Any, NamedTuple

from meshnode.base.text import describe
from meshnode.feed import notices
from meshnode.team.users import User
from meshnode.tools.drafts import Secret, Service, Tool
from meshnode.tools.failures import Cause, ToolError
from meshnode.tools.item_store import Item, ItemStore
from meshnode.tools.processes import Process, Step, Use
from meshnode.tools.site import EXECUTED, ToolSite

_LEVELS = ("healthy", "warning", "error")
_RECENT_CALLS = 200


class Access(NamedTuple):
    """A tool that a user may call, and its service."""

    tool: Item[Tool]
    service: Item[Service] | None  # None if the tool is on another node


def grant(site: ToolSite, user: User, tool_id: str, use: Use) -> Access:
    """Returns a tool and its service. Raises ToolError if the user or the owner has lost access."""
    store = ItemStore(site)
    if (tool := store.visible(user, Tool, tool_id)) is None:
        raise unshared(site, user, User.parse(use.owner_id), use.name)
    if not site.is_here(tool.owner):
        return Access(tool, None)
    service = store.visible(tool.owner, Service, tool.draft.service_id)
    if service is None:
        raise _lost(site, user, tool.owner, tool.name, "has lost access to its service")
    if service.draft.secret_id and not store.get(Secret, service.draft.secret_id):
        raise _lost(site, user, tool.owner, tool.name, "needs a secret that has been deleted")
    return Access(tool, service)


def unshared(site: ToolSite, user: User, owner: User, name: str) -> ToolError:
    """Returns the error for a tool that is deleted, or no longer shared."""
    return _lost(site, user, owner, name, "is deleted" if owner == user else "is no longer shared")


def audit_entry(site: ToolSite, user: User, tool_id: str, use: Use) -> dict[str, object]:
    """Returns the fields of a call's audit notice that say who called whose tool."""
    return {
        "toolId": tool_id,
        "toolName": use.name,
        "serviceId": use.service_id,
        "executorId": user.id,
        "executor": user.label(site.team),
        "ownerId": use.owner_id,
        "billedTo": use.owner_id,
    }


def _lost(site: ToolSite, user: User, owner: User, name: str, how: str) -> ToolError:
    if owner == user:
        reason, advice = f"your tool {describe(name)} {how}", "repair it, or use another tool"
    else:
        label = owner.label(site.team)
        reason = f"the tool {describe(name)} of {label} {how}"
        advice = f"ask {label} to restore access, or replace it with a tool that you can use"
    return ToolError(Cause.TOOL_INACCESSIBLE, reason, advice)


def health(site: ToolSite, user: User, process: Process) -> dict[str, Any]:
    """Reports whether each step could run now, as far as this node can tell without a call."""
    recent = notices.read(site.team.log, user.name, EXECUTED, limit=_RECENT_CALLS)
    last_errors = {each.data["toolId"]: each.data["errorType"] for each in reversed(recent)}
    steps = []
    for number, step in enumerate(process.steps, 1):
        problem = _problem(site, user, process, step, last_errors.get(step.tool_id))
        is_fatal = problem and problem.cause is Cause.TOOL_INACCESSIBLE and step.output.required
        entry = {
            "step": number,
            "stepId": step.id,
            "stepName": step.name or step.id,
            "toolId": step.tool_id,
            "status": "error" if is_fatal else "warning" if problem else "healthy",
            "errorType": problem and problem.cause.value,
            "reason": problem and problem.reason,
            "suggestedAction": problem and problem.advice,
        }
        steps.append(entry)
    return {"status": max((str(s["status"]) for s in steps), key=_LEVELS.index), "steps": steps}


def _problem(
    site: ToolSite, user: User, process: Process, step: Step, last_error: str | None
) -> ToolError | None:
    if step.tool_id is None:
        return None
    try:
        tool, service = grant(site, user, step.tool_id, process.uses[step.tool_id])
    except ToolError as error:
        return error
    owner = tool.owner.label(site.team)
    if service is None and tool.owner.node not in site.connected():
        reason = f"the node of {owner} is not connected to this one, and may be offline"
        return ToolError(Cause.OWNER_OFFLINE, reason, f"ask {owner} to bring it online")
    if last_error not in (None, Cause.TOOL_INACCESSIBLE):
        reason = f"the last call of the tool failed with {last_error}"
        return ToolError(Cause(last_error), reason, f"see that job's error, or ask {owner}")
    return None
