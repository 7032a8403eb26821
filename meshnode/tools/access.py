"""Whether a user can use a tool now. The same checks serve a job and a process's health."""

from typing import NamedTuple

from meshnode.text import describe
from meshnode.tools import references
from meshnode.tools.drafts import Secret, Service, Tool
from meshnode.tools.failures import Cause, ToolError
from meshnode.tools.items import Item
from meshnode.tools.processes import Use
from meshnode.tools.shelf import Shelf
from meshnode.tools.site import Site
from meshnode.users import User


class Grant(NamedTuple):
    tool: Item[Tool]
    service: Item[Service] | None  # None if the tool is on another node


def grant(site: Site, user: User, tool_id: str, use: Use) -> Grant:
    shelf = Shelf(site)
    if (tool := references.visible(shelf, user, Tool, tool_id)) is None:
        raise unshared(site, user, User.parse(use.owner_id), use.name)
    if not site.is_here(tool.owner):
        return Grant(tool, None)
    service = references.visible(shelf, tool.owner, Service, tool.draft.service_id)
    if service is None:
        raise _lost(site, user, tool.owner, tool.name, "has lost access to its service")
    if service.draft.secret_id and not shelf.get(Secret, service.draft.secret_id):
        raise _lost(site, user, tool.owner, tool.name, "needs a secret that has been deleted")
    return Grant(tool, service)


def unshared(site: Site, user: User, owner: User, name: str) -> ToolError:
    return _lost(site, user, owner, name, "is deleted" if owner == user else "is no longer shared")


def audit_entry(site: Site, user: User, tool_id: str, use: Use) -> dict[str, object]:
    return {
        "toolId": tool_id,
        "toolName": use.name,
        "serviceId": use.service_id,
        "executorId": user.id,
        "executor": user.label(site.team),
        "ownerId": use.owner_id,
        "billedTo": use.owner_id,
    }


def _lost(site: Site, user: User, owner: User, name: str, how: str) -> ToolError:
    if owner == user:
        reason, advice = f"your tool {describe(name)} {how}", "repair it, or use another tool"
    else:
        label = owner.label(site.team)
        reason = f"the tool {describe(name)} of {label} {how}"
        advice = f"ask {label} to restore access, or replace it with a tool that you can use"
    return ToolError(Cause.TOOL_INACCESSIBLE, reason, advice)
