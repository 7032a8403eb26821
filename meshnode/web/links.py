"""One-time codes, which sign a browser in. The node keeps only their hashes."""

import json
import secrets
import sqlite3
from hashlib import sha256

from meshnode import times
from meshnode.log.schema import get_fact, set_fact
from meshnode.node import Node
from meshnode.users import check_user
from meshnode.web import tokens

LIFETIME = 2 * times.MINUTE
SIGN_IN_LIFETIME = 12 * times.HOUR

_FACT = "sign-in codes"
_MAX_CODES = 64

_Codes = dict[str, tuple[str, int]]  # by hash, oldest first: the user, and when it expires


def issue(node: Node, user: str) -> str:
    code, now = secrets.token_urlsafe(24), node._log.clock()
    with node._log.database.writing() as db:
        _store(db, _open_codes(db, now) | {_hash(db, code): (check_user(user), now + LIFETIME)})
    return code


def redeem(node: Node, code: str) -> str:
    """Returns a token for the code's user."""
    now = node._log.clock()
    with node._log.reading() as db:  # so that a wrong code holds up no writer
        _take(db, code, now)
    with node._log.database.writing() as db:
        user, others = _take(db, code, now)
        _store(db, others)
        return tokens.issue(node, user, lifetime=SIGN_IN_LIFETIME)


def _take(db: sqlite3.Connection, code: str, now: int) -> tuple[str, _Codes]:
    codes = _open_codes(db, now)
    if (found := codes.pop(_hash(db, code), None)) is None:
        raise tokens.TokenError("the link has been used or has expired; run `meshnode open` again")
    return found[0], codes


def _hash(db: sqlite3.Connection, code: str) -> str:
    """What voids the tokens voids the codes too."""
    return sha256(get_fact(db, tokens.GENERATION) + code.encode()).hexdigest()


def _open_codes(db: sqlite3.Connection, now: int) -> _Codes:
    stored = json.loads(get_fact(db, _FACT) or b"{}")
    return {hashed: (user, end) for hashed, (user, end) in stored.items() if now < end}


def _store(db: sqlite3.Connection, codes: _Codes) -> None:
    set_fact(db, _FACT, json.dumps(dict([*codes.items()][-_MAX_CODES:])).encode())
