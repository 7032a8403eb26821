"""Access to the HTTP API: bearer tokens, and the one-time codes that a browser trades for one.

A node signs tokens with a key of its own, so they open no other node. Of codes it keeps hashes.
"""

import json
import os
import secrets
import sqlite3
from collections.abc import Iterable
from datetime import timedelta
from hashlib import sha256
from typing import NamedTuple

import jwt

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.errors import InputError, MeshnodeError
from meshnode.log.schema import get_fact, set_fact
from meshnode.team.membership import Team
from meshnode.team.users import DEFAULT_USER, User, check_user

AREAS = (
    "memory",
    "records",
    "mesh",
    "mail",
    "presence",
    "workflows",
    "tools",
    "secrets",
    "conversations",
    "events",
    "metrics",
)
SCOPES = tuple(f"{area}:{access}" for area in AREAS for access in ("read", "write"))
LIFETIME = timedelta(days=30)
CODE_LIFETIME = timedelta(minutes=2)
SIGN_IN_LIFETIME = timedelta(hours=12)  # of the token that a code gives

GENERATION = "token generation"  # a fact; a new one voids every token
_CODES = "sign-in codes"  # a fact
_MAX_CODES = 64
_ALGORITHM = "HS256"
_REMEMBERED = 1024

_Codes = dict[str, tuple[str, int]]  # by hash, oldest first: the user, and when it expires


class TokenError(MeshnodeError):
    """The request has no token that this node accepts."""


class Grant(NamedTuple):
    """What a valid token allows, and until when."""

    user: User
    scopes: frozenset[str]
    expires_at: int


class Tokens:
    """`node.tokens`: bearer tokens for this node's HTTP API, and codes that sign a browser in."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._log = team.log

    def issue(
        self,
        user: str = DEFAULT_USER,
        *,
        scopes: Iterable[str] | None = None,
        expires: timedelta = LIFETIME,
    ) -> str:
        """Returns a token that acts as `user`.

        A scope is as in `memory:read`, or an area, or `read` or `write`. By default it has all.
        """
        scopes = SCOPES if scopes is None else [scopes] if isinstance(scopes, str) else scopes
        chosen = {scope for each in scopes for scope in _expand(each)}
        now = self._log.clock()
        claims = {
            "sub": check_user(user),
            "aud": self._team.node.hex(),
            "iat": now // times.SECOND,
            "exp": -(-(now + times.span(expires)) // times.SECOND),
            "scope": " ".join(each for each in SCOPES if each in chosen),
        }
        with self._log.reading() as db:
            return jwt.encode(claims, _key(self._team, get_fact(db, GENERATION)), _ALGORITHM)

    def sign_in_code(self, user: str = DEFAULT_USER) -> str:
        """Returns the code for a link `URL/#code=CODE` to the dashboard, good once in 2 minutes."""
        code, now = secrets.token_urlsafe(24), self._log.clock()
        entry = (check_user(user), now + times.span(CODE_LIFETIME))
        with self._log.database.writing() as db:
            _store(db, _open_codes(db, now) | {_hash(db, code): entry})
        return code

    def void_all(self) -> None:
        """Ends every token and code that has been made so far."""
        with self._log.database.writing() as db:
            set_fact(db, GENERATION, os.urandom(8))
            self._log.announce()


class Verifier:
    """Checks tokens, and remembers the good ones so that each signature is checked once."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._grants: dict[str, Grant] = {}
        self._version: object = None
        self._generation = b""

    def verify(self, token: str) -> Grant:
        """Returns what a token allows, or raises TokenError. It waits for no writer."""
        log = self._team.log
        if self._version != (version := log.database.version()):
            with log.reading() as db:
                self._version, generation = version, get_fact(db, GENERATION)
            if generation != self._generation:
                self._generation, self._grants = generation, {}
        if (grant := self._grants.get(token)) is None:
            if len(self._grants) >= _REMEMBERED:
                self._grants.clear()
            grant = self._grants[token] = self._decode(token)
        if log.clock() >= grant.expires_at:
            raise TokenError("the token has expired; `meshnode token` makes a new one")
        return grant

    def _decode(self, token: str) -> Grant:
        try:
            claims = jwt.decode(
                token,
                _key(self._team, self._generation),
                [_ALGORITHM],
                audience=self._team.node.hex(),
                # The node's clock decides, for each request.
                options={
                    "require": ["sub", "iat", "exp", "scope"],
                    "verify_exp": False,
                    "verify_iat": False,
                },
            )
        except jwt.InvalidTokenError:
            raise TokenError(
                "the token is damaged, void or from another node; `meshnode token` makes a new one"
            ) from None
        user = User.of(self._team, claims["sub"])
        return Grant(user, frozenset(claims["scope"].split()), claims["exp"] * times.SECOND)


def _key(team: Team, generation: bytes) -> bytes:
    return team.keys.derive(f"token{generation.hex()}")


def _expand(typed: str) -> list[str]:
    wanted = typed.strip().lower()
    if found := [each for each in SCOPES if wanted in (each, *each.split(":"))]:
        return found
    raise InputError(
        f"{describe(typed)} is not a scope; write AREA, AREA:read, AREA:write or read, where an"
        f" area is one of {', '.join(AREAS)}"
    )


def redeem(team: Team, code: str) -> str:
    """Uses up a sign-in code, and returns a token for its user."""
    now = team.log.clock()
    with team.log.reading() as db:  # so that a wrong code holds up no writer
        _take(db, code, now)
    with team.log.database.writing() as db:
        user, others = _take(db, code, now)
        _store(db, others)
        return Tokens(team).issue(user, expires=SIGN_IN_LIFETIME)


def _take(db: sqlite3.Connection, code: str, now: int) -> tuple[str, _Codes]:
    codes = _open_codes(db, now)
    if (found := codes.pop(_hash(db, code), None)) is None:
        raise TokenError("the link has been used or has expired; run `meshnode open` again")
    return found[0], codes


def _hash(db: sqlite3.Connection, code: str) -> str:
    """Returns a code's hash, which includes the generation, so that `void_all` ends codes too."""
    return sha256(get_fact(db, GENERATION) + code.encode()).hexdigest()


def _open_codes(db: sqlite3.Connection, now: int) -> _Codes:
    stored = json.loads(get_fact(db, _CODES) or b"{}")
    return {hashed: (user, end) for hashed, (user, end) in stored.items() if now < end}


def _store(db: sqlite3.Connection, codes: _Codes) -> None:
    set_fact(db, _CODES, json.dumps(dict([*codes.items()][-_MAX_CODES:])).encode())
