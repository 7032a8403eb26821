"""How this node's exchanges with the remote have gone. It is cheap to import and to read."""

import json
import sqlite3
from typing import NamedTuple

from meshnode.log import history
from meshnode.log.schema import get_fact, set_fact

_FACT = "remote state"

NOT_FOR_US = (
    "the remote's newest bundles are not sealed to this node, so it has been revoked, or their"
    " pusher had not heard of it yet; ask an admin to check `meshnode members` and to sync"
)
NOT_YET_FOR_US = "this node is new, so it can read the remote after another member's next exchange"


class State(NamedTuple):
    """The outcome of the exchanges so far. Times are in microseconds, and 0 means never."""

    succeeded_at: int = 0  # When it last read all that the remote had, to within a minute.
    failed_at: int = 0
    error: str = ""  # Why the last exchange failed or could not read all; empty if it did.
    covered: tuple[str, ...] = ()  # The heads of what the remote was last seen to hold, in hex.
    is_shut_out: bool = False  # When last read, its newest bundles were not sealed to this node.
    is_refused: bool = False  # `error` is the host's refusal of a push.
    shut_out_at: int = 0  # When it first saw the newest bundle that it cannot open.
    owes_key: bool = False  # A member cannot read the remote until this node or another pushes.


def read(db: sqlite3.Connection) -> State:
    """Returns the state, which starts anew in each mesh."""
    stored = json.loads(get_fact(db, _FACT) or "{}")
    if stored.get("mesh") != get_fact(db, "mesh").hex():
        return State()
    times = stored["succeeded_at"], stored["failed_at"]
    flags = stored.get("is_shut_out", False), stored.get("is_refused", False)
    keys = stored.get("shut_out_at", stored["failed_at"]), stored.get("owes_key", False)
    return State(*times, stored["error"], tuple(stored["covered"]), *flags, *keys)


def write(db: sqlite3.Connection, state: State) -> None:
    """Stores the state."""
    stored = state._asdict() | {"mesh": get_fact(db, "mesh").hex()}
    set_fact(db, _FACT, json.dumps(stored).encode())


def unsent(db: sqlite3.Connection) -> int:
    """Returns how many of this node's commits the remote lacked when it was last read."""
    held = history.places(db, map(bytes.fromhex, read(db).covered))
    return len(history.beyond(db, [place.position for place in held.values()]))


def attributed(error: str) -> str:
    """Returns an exchange's error with "the remote:" before it, unless it names its subject."""
    return error if error.startswith(("the remote", "this node")) else f"the remote: {error}"
