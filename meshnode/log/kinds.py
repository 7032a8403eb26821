"""What the definition of an event kind says. The definitions are in `node/event_kinds.py`."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from meshnode.log.projections import Projection


class EventKind(NamedTuple):
    """The rules for events of one kind. The defaults are those for a kind that is unknown here."""

    # The projections that are built from it.
    projections: tuple[Projection, ...] = ()
    # Says from a shared event's subject whether the node's users may see its payload.
    is_open: Callable[[str], bool] = lambda subject: False
    # The target of its signal, which for the kind `a.b` is `/log/a/b`.
    target: str = "/events/{id}"
    # Signals that a beat gets once, however many such events have come.
    summaries: tuple[str, ...] = ()
    # A further signal, on the node whose id is the event's subject.
    signal_to_recipient: str = ""
    # The places outside the log that may quote its payload. A purge erases those too.
    copies: tuple[Literal["context file", "stored results"], ...] = ()
    # How long its payload stays. One that expires is purged by a built-in enzyme.
    lifetime: Literal["permanent", "until purged", "until it expires"] = "until purged"


UNKNOWN = EventKind()
