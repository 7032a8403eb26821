"""Users, and the requests that they make.

A user is a name on one node. No node can speak for the users of another.
"""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.team.membership import Team

DEFAULT_USER = "me"  # whoever uses the node's folder directly


class User(NamedTuple):
    """A name, and the id of the node that it is on."""

    name: str
    node: str

    @property
    def id(self) -> str:
        """The user as `NAME@NODE`."""
        return f"{self.name}@{self.node}"

    @classmethod
    def parse(cls, id: str) -> "User":
        """Returns the user with this `id`."""
        name, _, node = id.rpartition("@")
        return cls(name, node)

    @classmethod
    def of(cls, team: Team, name: str = DEFAULT_USER) -> "User":
        """Returns the user with this name on the team's own node."""
        return cls(check_user(name), team.node.hex())

    def label(self, team: Team) -> str:
        """Returns the user as people read it: `alice on desktop`, or for the default, `desktop`."""
        member = team.names_by_id().get(self.node, self.node[:12])
        return member if self.name == DEFAULT_USER else f"{self.name} on {member}"


def check_user(name: object) -> str:
    """Returns the one spelling of the name."""
    folded = unicodedata.normalize("NFC", name.strip().lower()) if isinstance(name, str) else ""
    if not re.fullmatch(r"\w[\w.@+-]{0,63}", folded):
        raise InputError(
            f"a user's name has up to 64 letters, digits and _.@+-, not {describe(name)}"
        )
    return folded


class Trace(NamedTuple):
    """The request that some work goes back to."""

    request_id: str | None = None
    correlation_id: str | None = None

    def to_json(self) -> dict[str, object]:
        return {"requestId": self.request_id, "correlationId": self.correlation_id}


_trace: ContextVar[Trace | None] = ContextVar("trace", default=None)


def current_trace() -> Trace:
    return _trace.get() or Trace()


@contextmanager
def tracing(trace: Trace) -> Iterator[None]:
    """Puts these ids on the notices and jobs that are made in the block."""
    token = _trace.set(trace)
    try:
        yield
    finally:
        _trace.reset(token)
