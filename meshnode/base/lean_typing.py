"""Stand-ins for the few names of `typing` that are needed by the modules which every hook imports.

Importing `typing` takes a third as long as starting Python. A type checker sees the real names.
"""

from collections import namedtuple

__all__ = ["TYPE_CHECKING", "Any", "NamedTuple"]

TYPE_CHECKING = False

if TYPE_CHECKING:
    from typing import Any, NamedTuple
else:
    Any = object

    class _NamedTupleMaker(type):
        """Makes a named tuple of a class's annotated fields, with its defaults and methods."""

        def __new__(cls, name, bases, body):
            if not bases:
                return super().__new__(cls, name, bases, body)
            fields = type(name, (), body).__annotations__
            made = namedtuple(name, fields, defaults=[body[e] for e in fields if e in body])
            for member in body.keys() - fields.keys():
                setattr(made, member, body[member])
            return made

    class NamedTuple(metaclass=_NamedTupleMaker):
        """As `typing.NamedTuple`."""
