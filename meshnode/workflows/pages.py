"""One page of a long list, such as that of instances, runs or jobs."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.log.database import Window

MAX_ITEMS = 10**12

_Item = TypeVar("_Item")


@dataclass(frozen=True, slots=True)
class Page(Generic[_Item]):
    """Some items of a list, and how many there are in all."""

    items: tuple[_Item, ...]
    total: int


def window(limit: int, offset: int, descending: bool) -> Window:
    """Returns the page that a caller asks for, or raises InputError."""
    for name, number in (("limit", limit), ("offset", offset)):
        if type(number) is not int or not 0 <= number <= MAX_ITEMS:
            raise InputError(f"{name} is a whole number from 0 up, not {describe(number)}")
    return Window(limit, offset, descending)
