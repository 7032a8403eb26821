"""Lists come in pages: `?page=2&limit=20&sortBy=createdAt&sortOrder=desc`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal, TypeVar

from fastapi import Depends, Query

from meshnode.log.database import Window
from meshnode.web.errors import RequestError
from meshnode.web.models import Model

MAX_LIMIT = 100
MAX_PAGE = 10**9

_Item = TypeVar("_Item")


class Pagination(Model):
    page: int
    limit: int
    total: int
    total_pages: int
    has_next: bool
    has_prev: bool


class Page(Model, Generic[_Item]):
    data: list[_Item]
    pagination: Pagination


@dataclass(frozen=True, slots=True)
class Pager:
    number: int
    limit: int
    sort_by: str | None
    sort_order: str | None

    @property
    def offset(self) -> int:
        return (self.number - 1) * self.limit

    def order(self, *fields: str, descending: bool = True) -> tuple[str, bool]:
        """Which of `fields` to sort by, the first by default, and whether to descend."""
        if self.sort_by not in (None, *fields):
            advice = f"sortBy: this list sorts by {', '.join(fields)}"
            raise RequestError(422, "INVALID_INPUT", advice, "sortBy")
        is_descending = descending if self.sort_order is None else self.sort_order == "desc"
        return self.sort_by or fields[0], is_descending

    def by_age(self, field: str) -> dict[str, Any]:
        """Returns this page as the arguments of a method such as `Workflows.page`."""
        return {"limit": self.limit, "offset": self.offset, "newest_first": self.order(field)[1]}

    def window(self, *fields: str) -> Window:
        """Returns this page for a query that sorts by one of `fields`, by default descending."""
        return Window(self.limit, self.offset, self.order(*fields)[1])

    def page(self, items: Iterable[Any], total: int) -> Page[Any]:
        """For the items from `offset` on, which a query has already sorted and cut."""
        pages = -(-total // self.limit)
        pagination = Pagination(
            page=self.number,
            limit=self.limit,
            total=total,
            total_pages=pages,
            has_next=self.number < pages,
            has_prev=self.number > 1,
        )
        return Page[Any](data=list(items), pagination=pagination)

    def cut(
        self,
        everything: Iterable[_Item],
        keys: Mapping[str, Callable[[_Item], Any]],
        show: Callable[[_Item], object] = lambda item: item,
        *,
        descending: bool = True,
    ) -> Page[Any]:
        """Sorts a whole list by one of `keys`, and shows the items of this page."""
        field, descending = self.order(*keys, descending=descending)
        ordered = sorted(everything, key=keys[field], reverse=descending)
        return self.page(map(show, ordered[self.offset : self.offset + self.limit]), len(ordered))


async def _pager(
    page: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 1,
    limit: Annotated[int, Query(ge=1, le=MAX_LIMIT)] = 20,
    sort_by: Annotated[str | None, Query(alias="sortBy")] = None,
    sort_order: Annotated[Literal["asc", "desc"] | None, Query(alias="sortOrder")] = None,
) -> Pager:
    return Pager(page, limit, sort_by, sort_order)


Paging = Annotated[Pager, Depends(_pager)]
