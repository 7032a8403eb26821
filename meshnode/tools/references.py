"""The rules for items that refer to others, within one user's and across users."""

from collections.abc import Iterator, Mapping
from typing import Any

from meshnode.errors import ConflictError, InputError
from meshnode.text import count, describe
from meshnode.tools import clients
from meshnode.tools.clients import ServiceType
from meshnode.tools.drafts import (
    DERIVED,
    Draft,
    Secret,
    Service,
    ServiceTemplate,
    Tool,
    ToolTemplate,
)
from meshnode.tools.items import D, Item, noun
from meshnode.tools.processes import Process, Use
from meshnode.tools.shelf import ItemStore
from meshnode.tools.site import Site
from meshnode.users import User

_TEMPLATES: dict[type[Draft], tuple[str, type[Draft]]] = {
    Service: ("serviceTemplateId", ServiceTemplate),
    Tool: ("toolTemplateId", ToolTemplate),
}
# What `show` adds, so that an item can be read, edited and sent back.
_SHOWN = ("id", "ownerId", "owner", "attribution", "createdAt", "updatedAt", "template")


class RuleError(InputError):
    def __init__(self, rule: str, field: str, message: str) -> None:
        super().__init__(message)
        self.rule = rule
        self.field = field


class InUseError(ConflictError):
    rule = "BR-SHARE-009"


def writable(model: type[Draft], fields: Mapping[str, object]) -> dict[str, object]:
    if not isinstance(fields, Mapping):
        raise InputError(f"a {noun(model)} is an object, not {describe(fields)}")
    derived = [f.alias for f in model.model_fields.values() if f.json_schema_extra == DERIVED]
    return {name: value for name, value in fields.items() if name not in (*_SHOWN, *derived)}


def from_template(
    store: ItemStore, user: User, model: type[Draft], fields: Mapping[str, object]
) -> dict[str, object]:
    """A copy of the template that `fields` name, with them on top. Objects merge by key."""
    given = writable(model, fields)
    field, kind = _TEMPLATES.get(model, ("", model))
    if not field or given.get(field) is None:
        return given
    template = _required(store, user, kind, str(given[field]), field, "BR-SHARE-005")
    copied: dict[str, Any] = template.draft.written() | {
        "shared": False,
        "templateName": template.name,
    }
    for name in ("config", "operation"):
        if name in copied and isinstance(changes := given.get(name), dict):
            given[name] = copied[name] | changes
    return copied | given


def provenance(store: ItemStore, user: User, draft: Draft) -> dict[str, object]:
    field, kind = _TEMPLATES.get(type(draft), ("", Draft))
    if (id_ := (fields := draft.written()).get(field)) is None:
        return {}
    is_archived = store.visible(user, kind, id_) is None
    return {"template": {"id": id_, "name": fields.get("templateName"), "archived": is_archived}}


def check_fixed(before: Draft, fields: Mapping[str, object]) -> None:
    written, changes = before.written(), writable(type(before), fields)
    fixed = ["serviceTemplateId", "toolTemplateId"]
    for name in [*fixed, "type"] if isinstance(before, Service) else fixed:
        if changes.get(name, written.get(name)) != written.get(name):
            raise InputError(f"{name} cannot change; make a new {noun(type(before))}")


def resolved(site: Site, store: ItemStore, user: User, draft: D, before: D | None) -> D:
    """Checks what a draft refers to, and fills in what follows from that."""
    derived: dict[str, object] = {}
    if isinstance(draft, Secret) and draft.shared:
        advice = "a secret cannot be shared; share a tool that uses it"
        raise RuleError("BR-SECRET-001", "shared", advice)
    if isinstance(draft, Service):
        if draft.secret_id and draft.secret_id != getattr(before, "secret_id", None):
            _required(store, user, Secret, draft.secret_id, "secretId", "BR-SECRET-002A")
        derived["config"] = clients.check_config(ServiceType(draft.type), draft.config)
    elif isinstance(draft, Tool):
        is_moved = getattr(before, "service_id", None) != draft.service_id
        derived["type"] = type_ = (
            _service(site, store, user, draft).type if is_moved else draft.type
        )
        derived["operation"] = clients.check_operation(ServiceType(type_), draft.operation)
    elif isinstance(draft, Process):
        derived["uses"] = {
            id_: use_of(_required(store, user, Tool, id_, "toolId", "BR-PROCESS-011"))
            for step in draft.steps
            if (id_ := step.tool_id) is not None
        }
    return draft.model_copy(update=derived)


def use_of(tool: Item[Tool]) -> Use:
    about = {"name": tool.name, "type": tool.draft.type, "serviceId": tool.draft.service_id}
    return Use.model_validate(about | {"ownerId": tool.owner.id})


def process_of(tool: Item[Tool], timeout: float | None) -> Process:
    """The process that only calls this tool."""
    step = {"id": "call", "name": tool.name, "toolId": tool.id, "execution": {"timeout": timeout}}
    uses = {tool.id: use_of(tool)}
    return Process.parse({"name": tool.name, "steps": [step], "uses": uses}, "job")


def check_unused(
    store: ItemStore, item: Item[Any], action: str, but_by: User | None = None
) -> None:
    """A node knows its own users' items, and others' shared ones."""
    if users := [each for each in _referring(store, item) if each.owner != but_by]:
        what = noun(type(users[0].draft))
        plural = "processes" if what == "process" else ""
        raise InUseError(
            f"the {noun(type(item.draft))} {describe(item.name)} is used by"
            f" {count(len(users), what, plural)};"
            f" {action} it with force if they may fail"
        )


def _referring(store: ItemStore, item: Item[Any]) -> Iterator[Item[Any]]:
    if isinstance(item.draft, Secret):
        yield from (each for each in store.all(Service) if each.draft.secret_id == item.id)
    elif isinstance(item.draft, Service):
        yield from (each for each in store.all(Tool) if each.draft.service_id == item.id)
    elif isinstance(item.draft, Tool):
        yield from (each for each in store.all(Process) if item.id in each.draft.uses)


def _service(site: Site, store: ItemStore, user: User, tool: Tool) -> Service:
    service = _required(store, user, Service, tool.service_id, "serviceId", "BR-SHARE-005")
    if not site.is_here(service.owner):
        raise RuleError(
            "BR-SHARE-005",
            "serviceId",
            f"the service {describe(service.name)} is on another node, which runs only its own"
            f" users' tools; ask {service.owner.label(site.team)} to share a tool",
        )
    return service.draft


def _required(
    store: ItemStore, user: User, model: type[D], id: str, field: str, rule: str
) -> Item[D]:
    if item := store.visible(user, model, id):
        return item
    message = f"{field}: you have no {noun(model)} {describe(id)}, and none is shared"
    raise RuleError(rule, field, message)
