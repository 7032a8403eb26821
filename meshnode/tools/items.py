"""An item of the catalogue: a draft, with an id and an owner."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from meshnode.base import times
from meshnode.team.users import User
from meshnode.tools import drafts
from meshnode.tools.drafts import Draft, Tool
from meshnode.tools.processes import Process, Use

D = TypeVar("D", bound=Draft)

KINDS: dict[type[Draft], str] = {
    drafts.Secret: "secret",
    drafts.ServiceTemplate: "service_template",
    drafts.Service: "service",
    drafts.ToolTemplate: "tool_template",
    drafts.Tool: "tool",
    Process: "process",
}


@dataclass(frozen=True, slots=True)
class Item(Generic[D]):
    """A secret, service, tool, template or process, with its id and its owner."""

    id: str
    owner: User
    created_at: int  # microseconds since 1970
    updated_at: int
    draft: D  # the fields that its owner wrote

    @property
    def name(self) -> str:
        """The name that its owner gave it, which need not be unique."""
        return self.draft.name

    def stored(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Returns the item as its record holds it, with `fields` for its draft."""
        return {
            "id": self.id,
            "ownerId": self.owner.id,
            "createdAt": self.created_at,
            "updatedAt": self.updated_at,
            "fields": fields,
        }

    def to_json(self, viewer: User) -> dict[str, Any]:
        """Returns the item as JSON. Only its owner sees all of its fields."""
        return {
            "id": self.id,
            **(self.draft.written() if viewer == self.owner else self.draft.public()),
            "ownerId": self.owner.id,
            "createdAt": times.format_time(self.created_at),
            "updatedAt": times.format_time(self.updated_at),
        }


def noun(model: type[Draft]) -> str:
    return KINDS[model].replace("_", " ")


def use_of(tool: Item[Tool]) -> Use:
    """Returns what a process remembers of a tool."""
    about = {"name": tool.name, "type": tool.draft.type, "serviceId": tool.draft.service_id}
    return Use.model_validate(about | {"ownerId": tool.owner.id})


def process_of(tool: Item[Tool], timeout: float | None) -> Process:
    """Returns the process that only calls this tool."""
    step = {"id": "call", "name": tool.name, "toolId": tool.id, "execution": {"timeout": timeout}}
    uses = {tool.id: use_of(tool)}
    return Process.parse({"name": tool.name, "steps": [step], "uses": uses}, "job")
