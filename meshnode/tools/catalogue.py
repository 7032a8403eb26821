"""The catalogue: one user's view of one kind of item.

An item is a secret, a service, a tool, a process, or a template of a service or a tool. Its draft
is the part that its owner writes.

1. A user sees and uses their own items and the shared ones. Any other does not exist for them.
2. Only the owner changes, shares or deletes an item.
3. What an item refers to must be visible to its owner, when it is saved and whenever it runs.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

from meshnode.base.text import count, describe
from meshnode.errors import ConflictError, ForbiddenError, InputError, NotFoundError
from meshnode.feed import notices
from meshnode.records.build_event import checked
from meshnode.team.users import User
from meshnode.tools import clients, drafts
from meshnode.tools.clients import ServiceType
from meshnode.tools.drafts import Draft, Secret, Service, ServiceTemplate, Tool, ToolTemplate
from meshnode.tools.item_store import KINDS, D, Item, ItemStore, noun, use_of
from meshnode.tools.processes import Process
from meshnode.tools.site import ToolSite

MAX_ITEM_BYTES = 64 << 10

_DEPTH_IN_A_RUN = 8  # how many levels of JSON a run wraps around an item's fields
_TEMPLATES: dict[type[Draft], tuple[str, type[Draft]]] = {
    Service: ("serviceTemplateId", ServiceTemplate),
    Tool: ("toolTemplateId", ToolTemplate),
}
# What `show` adds, so that an item can be read, edited and sent back.
_SHOWN = ("id", "ownerId", "owner", "attribution", "createdAt", "updatedAt", "template")

_Other = TypeVar("_Other", bound=Draft)


class RuleError(InputError):
    """An item breaks a business rule. `rule` is that rule's id, and `field` is at fault."""

    def __init__(self, rule: str, field: str, message: str) -> None:
        super().__init__(message)
        self.rule = rule
        self.field = field


class InUseError(ConflictError):
    """An item cannot be deleted or unshared, because others refer to it."""

    rule = "BR-SHARE-009"


class Catalogue(Generic[D]):
    """Creates, reads, changes and deletes one kind of item. Fields are named as in the HTTP API."""

    def __init__(self, site: ToolSite, user: User, model: type[D]) -> None:
        self._site = site
        self._user = user
        self._model = model
        self._store = ItemStore(site)
        self._log = site.team.log

    def create(self, fields: Mapping[str, object]) -> Item[D]:
        """Creates an item, from a template if the fields name one, and returns it."""
        with self._log.transaction():
            draft = self._parse(self._from_template(fields))
            if isinstance(draft, Secret) and draft.value is None:
                raise InputError("secret.value: it is required")
            now = self._log.clock()
            return self._save(Item(self._store.new_id(), self._user, now, now, draft), "created")

    def get(self, id: str) -> Item[D]:
        """Returns an item that is the user's own or shared. Raises NotFoundError otherwise."""
        if item := self._store.visible(self._user, self._model, id):
            return item
        raise NotFoundError(f"you have no {noun(self._model)} {describe(id)}, and none is shared")

    def list(self, *, owned: bool | None = None, shared: bool | None = None) -> Sequence[Item[D]]:
        """Lists the user's own items and the shared ones, newest first."""
        found = [
            item
            for item in self._store.all(self._model)
            if item.draft.shared or item.owner == self._user
            if owned in (None, item.owner == self._user) and shared in (None, item.draft.shared)
        ]
        return sorted(found, key=lambda item: (item.created_at, item.id), reverse=True)

    def update(self, id: str, fields: Mapping[str, object], *, force: bool = False) -> Item[D]:
        """Replaces the fields that are named, and returns the item. None removes a field.

        Unsharing an item that others still use raises ConflictError, unless `force` is set.
        """
        with self._log.transaction():
            before = self._owned(id, "change")
            written, changes = before.draft.written(), self._writable(fields)
            fixed = ["serviceTemplateId", "toolTemplateId"]
            for name in [*fixed, "type"] if self._model is Service else fixed:
                if changes.get(name, written.get(name)) != written.get(name):
                    raise InputError(f"{name} cannot change; make a new {noun(self._model)}")
            draft = self._parse(written | changes)
            if before.draft.shared and not draft.shared and not force:
                self._check_unused(before, "unshare", but_by=self._user)
            after = replace(before, updated_at=self._log.clock(), draft=draft)
            return self._save(after, "updated", before.draft)

    def delete(self, id: str, *, force: bool = False) -> None:
        """Deletes an item. One that is in use raises ConflictError, unless `force` is set.

        A template is never in use, since what was made from it has a copy.
        """
        with self._log.transaction():
            item = self._owned(id, "delete")
            if not force:
                self._check_unused(item, "delete")
            self._store.delete(item)
            if self._model is Secret:
                self._store.erase_secret(id)
            self._tell(item, "deleted")

    def show(self, item: Item[D]) -> dict[str, Any]:
        """Returns an item as JSON, with no more than this user may see."""
        owner = item.owner.label(self._site.team)
        shown = item.to_json(self._user) | {"owner": owner, "attribution": f"{owner}'s {item.name}"}
        field, kind = _TEMPLATES.get(type(item.draft), ("", Draft))
        if (id_ := (fields := item.draft.written()).get(field)) is not None:
            is_gone = self._store.visible(self._user, kind, id_) is None
            shown["template"] = {"id": id_, "name": fields.get("templateName"), "archived": is_gone}
        return shown

    def _owned(self, id: str, action: str) -> Item[D]:
        """Returns an item that the user owns, or raises. Another's secret counts as not found."""
        item = None if self._model is Secret else self._store.get(self._model, id)
        if (item := item or self.get(id)).owner != self._user:
            raise ForbiddenError(f"only its owner may {action} the {noun(self._model)} {id}")
        return item

    def _parse(self, fields: Mapping[str, object]) -> D:
        given = {name: value for name, value in fields.items() if value is not None}
        if len(json.dumps(checked(given, _DEPTH_IN_A_RUN))) > MAX_ITEM_BYTES:
            raise InputError(f"a {noun(self._model)} takes at most {MAX_ITEM_BYTES:,} bytes")
        return self._model.parse(given, noun(self._model))

    def _save(self, item: Item[D], verb: str, before: D | None = None) -> Item[D]:
        draft = self._resolved(item.draft, before)
        if isinstance(draft, Secret) and draft.value is not None:
            self._store.put_secret(item.id, draft.value.strip())
            draft = draft.model_copy(update={"value": None})
        self._store.put(item := replace(item, draft=draft))
        self._tell(item, verb)
        return item

    def _tell(self, item: Item[D], verb: str) -> None:
        about = {"id": item.id, "name": item.name, "shared": item.draft.shared}
        notices.add(self._log, self._user.name, f"{KINDS[self._model]}.{verb}", about)

    def _writable(self, fields: Mapping[str, object]) -> dict[str, object]:
        """Returns the fields without those that the catalogue sets or `show` adds."""
        if not isinstance(fields, Mapping):
            raise InputError(f"a {noun(self._model)} is an object, not {describe(fields)}")
        declared = self._model.model_fields.values()
        derived = [each.alias for each in declared if each.json_schema_extra == drafts.DERIVED]
        return {name: value for name, value in fields.items() if name not in (*_SHOWN, *derived)}

    def _from_template(self, fields: Mapping[str, object]) -> dict[str, object]:
        """Returns `fields` on top of the template that they name, if any. Objects merge by key."""
        given = self._writable(fields)
        field, kind = _TEMPLATES.get(self._model, ("", Draft))
        if not field or given.get(field) is None:
            return given
        template = self._required(kind, str(given[field]), field, "BR-SHARE-005")
        copied = template.draft.written()
        copied.update(shared=False, templateName=template.name)
        for name in ("config", "operation"):
            if name in copied and isinstance(changes := given.get(name), dict):
                given[name] = copied[name] | changes
        return copied | given

    def _resolved(self, draft: D, before: D | None) -> D:
        """Checks what a draft refers to, and fills in the fields that follow from that."""
        derived: dict[str, object] = {}
        if isinstance(draft, Secret) and draft.shared:
            advice = "a secret cannot be shared; share a tool that uses it"
            raise RuleError("BR-SECRET-001", "shared", advice)
        if isinstance(draft, Service):
            if draft.secret_id and draft.secret_id != getattr(before, "secret_id", None):
                self._required(Secret, draft.secret_id, "secretId", "BR-SECRET-002A")
            derived["config"] = clients.check_config(ServiceType(draft.type), draft.config)
        elif isinstance(draft, Tool):
            is_moved = getattr(before, "service_id", None) != draft.service_id
            derived["type"] = type_ = self._service_of(draft).type if is_moved else draft.type
            derived["operation"] = clients.check_operation(ServiceType(type_), draft.operation)
        elif isinstance(draft, Process):
            derived["uses"] = {
                id_: use_of(self._required(Tool, id_, "toolId", "BR-PROCESS-011"))
                for step in draft.steps
                if (id_ := step.tool_id) is not None
            }
        return draft.model_copy(update=derived)

    def _service_of(self, tool: Tool) -> Service:
        service = self._required(Service, tool.service_id, "serviceId", "BR-SHARE-005")
        if not self._site.is_here(service.owner):
            problem = (
                f"the service {describe(service.name)} is on another node, which runs only its own"
                f" users' tools; ask {service.owner.label(self._site.team)} to share a tool"
            )
            raise RuleError("BR-SHARE-005", "serviceId", problem)
        return service.draft

    def _required(self, model: type[_Other], id: str, field: str, rule: str) -> Item[_Other]:
        """Returns the item that `field` refers to, which this user must be able to see."""
        if item := self._store.visible(self._user, model, id):
            return item
        message = f"{field}: you have no {noun(model)} {describe(id)}, and none is shared"
        raise RuleError(rule, field, message)

    def _check_unused(self, item: Item[D], action: str, but_by: User | None = None) -> None:
        """Raises if another item refers to this one. Other nodes' private items are not known."""
        if users := [each for each in self._referring(item) if each.owner != but_by]:
            what = noun(type(users[0].draft))
            number = count(len(users), what, "processes" if what == "process" else "")
            raise InUseError(
                f"the {noun(self._model)} {describe(item.name)} is used by {number};"
                f" {action} it with force if they may fail"
            )

    def _referring(self, item: Item[D]) -> Iterator[Item[Any]]:
        store = self._store
        if isinstance(item.draft, Secret):
            yield from (each for each in store.all(Service) if each.draft.secret_id == item.id)
        elif isinstance(item.draft, Service):
            yield from (each for each in store.all(Tool) if each.draft.service_id == item.id)
        elif isinstance(item.draft, Tool):
            yield from (each for each in store.all(Process) if item.id in each.draft.uses)
