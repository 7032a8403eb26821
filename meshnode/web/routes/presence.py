"""Who is working where. Claims are made for the daemon's work tree, and for all of its users."""

from datetime import timedelta
from typing import Annotated

from fastapi import Query
from pydantic import Field

from meshnode.presence import claims, views
from meshnode.web import routing
from meshnode.web.calls import Caller
from meshnode.web.models import Accepted, Input, Model, fields_of
from meshnode.web.paging import Page, Paging

router = routing.router("presence")


@fields_of(views.Work)
class Work(Model):
    """A claim, or an agent's recent edit."""


class Claim(Input):
    """A path is a file, a `folder/` or a glob."""

    paths: list[str] = Field(min_length=1)
    duration: Annotated[str, Field(examples=["2h"])] = "30m"
    why: str = ""


class Release(Input):
    """Without `paths`, all of the work tree's claims end."""

    paths: list[str] = Field(default_factory=list)


@router.get("/who")
def who(
    call: Caller, pager: Paging, path: Annotated[list[str], Query(default_factory=list)]
) -> Page[Work]:
    """The claims in force, earliest first, and then recent edits, newest first."""
    found = call.node.presence.who(*path)
    if pager.sort_by or pager.sort_order:
        return pager.cut(found, {"at": lambda each: each.at})
    return pager.page(found[pager.offset :][: pager.limit], len(found))


@router.post("/claim")
def claim(call: Caller, given: Claim) -> Accepted:
    """Claims paths, or renews. The result names others who hold some of the same files."""

    def change() -> object:
        duration = timedelta(microseconds=claims.parse_duration(given.duration))
        made = call.node.presence.claim(*given.paths, duration=duration, why=given.why)
        return made.to_json() | {"sharing": call.node.sharing().to_json()}

    return call.mutate("presence.claim", change)


@router.post("/release")
def release(call: Caller, given: Release) -> Accepted:
    """Ends this member's claims on or inside the paths, in any of its work trees."""

    def change() -> object:
        ended = call.node.presence.release(*given.paths)
        return ended.to_json() | {"sharing": call.node.sharing().to_json()}

    return call.mutate("presence.release", change)
