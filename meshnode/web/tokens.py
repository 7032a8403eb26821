"""Bearer tokens. A node signs them with a key of its own, so they open no other node."""

import os
from collections.abc import Iterable
from typing import NamedTuple

import jwt

from meshnode import times
from meshnode.errors import InputError, MeshnodeError
from meshnode.log.schema import get_fact, set_fact
from meshnode.node import Node
from meshnode.text import describe
from meshnode.users import User, check_user

AREAS = (
    "memory",
    "records",
    "mesh",
    "mail",
    "workflows",
    "tools",
    "secrets",
    "conversations",
    "events",
    "metrics",
)
SCOPES = tuple(f"{area}:{access}" for area in AREAS for access in ("read", "write"))
LIFETIME = 30 * times.DAY

GENERATION = "token generation"  # a fact; a new one voids every token

_ALGORITHM = "HS256"
_REMEMBERED = 1024


class TokenError(MeshnodeError):
    """The request has no token that this node accepts."""


class Grant(NamedTuple):
    user: User
    scopes: frozenset[str]
    expires_at: int


def issue(node: Node, user: str, scopes: Iterable[str] = (), lifetime: int = LIFETIME) -> str:
    """A scope may also be an area, or `read` or `write`. With none, the token has all."""
    chosen = {scope for each in scopes for scope in _expand(each)} or set(SCOPES)
    now = node._log.clock()
    claims = {
        "sub": check_user(user),
        "aud": node.id,
        "iat": now // times.SECOND,
        "exp": -(-(now + lifetime) // times.SECOND),
        "scope": " ".join(each for each in SCOPES if each in chosen),
    }
    with node._log.reading() as db:
        return jwt.encode(claims, _key(node, get_fact(db, GENERATION)), _ALGORITHM)


def void_all(node: Node) -> None:
    with node._log.database.writing() as db:
        set_fact(db, GENERATION, os.urandom(8))
        node._log.announce()


class Verifier:
    """Checks each token's signature once."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._grants: dict[tuple[str, bytes], Grant] = {}

    def verify(self, token: str, generation: bytes) -> Grant:
        if (grant := self._grants.get((token, generation))) is None:
            if len(self._grants) >= _REMEMBERED:
                self._grants.clear()
            grant = self._grants[token, generation] = self._decode(token, generation)
        if self._node._log.clock() >= grant.expires_at:
            raise TokenError("the token has expired; `meshnode token` makes a new one")
        return grant

    def _decode(self, token: str, generation: bytes) -> Grant:
        try:
            claims = jwt.decode(
                token,
                _key(self._node, generation),
                [_ALGORITHM],
                audience=self._node.id,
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
        user = User.of(self._node._team, claims["sub"])
        return Grant(user, frozenset(claims["scope"].split()), claims["exp"] * times.SECOND)


def _key(node: Node, generation: bytes) -> bytes:
    return node._team.keys.derive(f"token{generation.hex()}")


def _expand(typed: str) -> list[str]:
    wanted = typed.strip().lower()
    if found := [each for each in SCOPES if wanted in (each, *each.split(":"))]:
        return found
    raise InputError(
        f"{describe(typed)} is not a scope; write AREA, AREA:read, AREA:write or read, where an"
        f" area is one of {', '.join(AREAS)}"
    )
