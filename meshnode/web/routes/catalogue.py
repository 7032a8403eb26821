"""Secrets, services, tools, templates and processes. Each kind has the same five routes."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Body
from pydantic import BaseModel, ConfigDict

from meshnode.tools import Tools, drafts
from meshnode.tools.catalogue import Catalogue
from meshnode.tools.drafts import Draft
from meshnode.tools.items import KINDS, Item
from meshnode.tools.processes import Process
from meshnode.web import routing
from meshnode.web.calls import Call, Caller
from meshnode.web.models import Accepted, Model
from meshnode.web.paging import Page, Paging

router = routing.router("tools")
secrets_router = routing.router("secrets")

_ORDERS: dict[str, Callable[[Item[Any]], object]] = {
    "createdAt": lambda item: item.created_at,
    "updatedAt": lambda item: item.updated_at,
    "name": lambda item: item.name.casefold(),
}


class ItemView(Model):
    """An item. It also has its kind's fields, except any that only its owner may see."""

    model_config = ConfigDict(extra="allow")

    id: str
    name: str
    description: str
    shared: bool
    owner_id: str
    owner: str
    attribution: str
    created_at: str
    updated_at: str


def tools_of(call: Call) -> Tools:
    return call.node.tools.as_user(call.user.name)


def _described(model: type[Draft]) -> type[BaseModel]:
    """Returns a model that documents a body's fields, but accepts any.

    The catalogue checks a body later, once it is merged with the template's or the item's fields.
    """

    class Fields(BaseModel):
        model_config = ConfigDict(extra="allow", title=model.__name__)

        @classmethod
        def __get_pydantic_json_schema__(cls, _: Any, handler: Any) -> Any:
            schema = handler.resolve_ref_schema(handler(model.__pydantic_core_schema__))
            return {"type": "object", "properties": schema["properties"]}

    return Fields


def _add(router: APIRouter, path: str, model: type[Draft]) -> None:
    """Adds the routes for one kind of item."""
    kind, plural, fields = (
        KINDS[model],
        path.replace("-", "_"),
        Annotated[_described(model), Body()],
    )

    def catalogue(call: Call) -> Catalogue[Any]:
        found: Catalogue[Any] = getattr(tools_of(call), plural)
        return found

    @router.post(f"/{path}", name=f"create_{kind}")
    def create(call: Caller, body: fields) -> Accepted:  # type: ignore[valid-type]
        items = catalogue(call)
        return call.mutate(f"{kind}.create", lambda: items.show(items.create(dict(body))))

    @router.get(f"/{path}", name=f"list_{plural}")
    def list_(
        call: Caller, pager: Paging, owned: bool | None = None, shared: bool | None = None
    ) -> Page[ItemView]:
        items = catalogue(call)
        return pager.cut(items.list(owned=owned, shared=shared), _ORDERS, items.show)

    @router.get(f"/{path}/{{id}}", name=f"get_{kind}")
    def get(call: Caller, id: str) -> ItemView:
        items = catalogue(call)
        return ItemView.model_validate(items.show(items.get(id)))

    @router.put(f"/{path}/{{id}}", name=f"put_{kind}")
    @router.patch(f"/{path}/{{id}}", name=f"patch_{kind}")
    def update(call: Caller, id: str, body: fields, force: bool = False) -> Accepted:  # type: ignore[valid-type]
        """Replaces the fields that are named. Null removes one."""
        items = catalogue(call)
        return call.mutate(
            f"{kind}.update", lambda: items.show(items.update(id, dict(body), force=force))
        )

    @router.delete(f"/{path}/{{id}}", name=f"delete_{kind}")
    def delete(call: Caller, id: str, force: bool = False) -> Accepted:
        return call.mutate(f"{kind}.delete", lambda: catalogue(call).delete(id, force=force))


_add(secrets_router, "secrets", drafts.Secret)
_add(router, "service-templates", drafts.ServiceTemplate)
_add(router, "services", drafts.Service)
_add(router, "tool-templates", drafts.ToolTemplate)
_add(router, "tools", drafts.Tool)
_add(router, "processes", Process)
