"""Whether a process would run now, as far as this node can tell without calling anything."""

from typing import Any

from meshnode import notices
from meshnode.tools import access
from meshnode.tools.failures import Cause, ToolError
from meshnode.tools.jobs import EXECUTED
from meshnode.tools.processes import Process, Step
from meshnode.tools.site import Site
from meshnode.users import User

_LEVELS = ("healthy", "warning", "error")
_RECENT_CALLS = 200


def of(site: Site, user: User, process: Process) -> dict[str, Any]:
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
            "status": _LEVELS[bool(problem) + bool(is_fatal)],
            "errorType": problem and problem.cause.value,
            "reason": problem and problem.reason,
            "suggestedAction": problem and problem.advice,
        }
        steps.append(entry)
    return {"status": max((str(s["status"]) for s in steps), key=_LEVELS.index), "steps": steps}


def _problem(
    site: Site, user: User, process: Process, step: Step, last_error: str | None
) -> ToolError | None:
    if step.tool_id is None:
        return None
    try:
        tool, service = access.grant(site, user, step.tool_id, process.uses[step.tool_id])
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
