"""A call: who asks, the node that answers, and the one way to change it."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from fastapi import Depends, Request
from pydantic_core import to_jsonable_python

from meshnode.errors import ForbiddenError
from meshnode.feed import notices
from meshnode.local import responses
from meshnode.log.events import MAX_NESTING
from meshnode.node.api import Node
from meshnode.node.core import Core
from meshnode.team.users import User, current_trace
from meshnode.web import idempotency
from meshnode.web.app_state import Site
from meshnode.web.idempotency import Attempt
from meshnode.web.models import Accepted

API = "/api/v1"
COMPLETED = "operation.completed"

_MAX_SUMMARY_BYTES = 16 << 10


@dataclass(frozen=True, slots=True)
class ChangeResult:
    """What a change returns when a plain result does not say it all."""

    result: object = None
    operation: str | None = None  # the id of one that goes on; its payload must have "user"
    status_url: str | None = None
    extra: Mapping[str, object] = field(default_factory=dict)  # more keys for the response


@dataclass(slots=True)
class Call:
    site: Site
    core: Core  # the connection for writing if the method is one that changes, else for reading
    node: Node  # over that connection
    user: User
    scopes: frozenset[str]
    token: str = field(repr=False)
    at: int  # when it came
    attempt: Attempt | None = field(default=None, repr=False)
    is_repeat: bool = False

    def require(self, scope: str) -> None:
        if scope not in self.scopes:
            raise ForbiddenError(f"the token lacks the scope {scope}; see `meshnode token --help`")

    def mutate(self, verb: str, change: Callable[[], object]) -> Accepted:
        """Runs `change` once for each idempotency key, in one transaction with all its traces.

        Every check of what exists belongs in `change`, so that a repeat passes none. It blocks,
        so the route is a plain `def`. The result is stored: it must hold no secret.
        """
        assert self.attempt is not None, "only POST, PUT, PATCH and DELETE change anything"
        log, digest = self.core.log, self.attempt.digest(self.site.part(_hashing_key))
        with log.database.writing() as db:
            entry = (self.user.name, self.attempt.key, digest, log.clock())
            response = idempotency.recall(db, *entry)
            self.is_repeat = response is not None
            if response is None:
                response = self._answer(verb, change())
                responses.remember(db, *entry, response)
        return Accepted.model_validate(response)

    def mutate_slowly(self, verb: str, change: Callable[[Node], object]) -> Accepted:
        """As `mutate`, for a change that waits for the network, and that is harmless to repeat.

        It runs before the transaction, on a node of its own, so that it holds up no other write.
        """
        assert self.attempt is not None, "only POST, PUT, PATCH and DELETE change anything"
        with self.core.log.reading() as db:
            first = responses.recall(db, self.user.name, self.attempt.key, self.core.log.clock())
        result = None
        if first is None:
            with Node(self.core.reopen()) as node:
                result = change(node)
        return self.mutate(verb, lambda: result)

    def _answer(self, verb: str, returned: object) -> dict[str, Any]:
        outcome = returned if isinstance(returned, ChangeResult) else ChangeResult(returned)
        result = to_jsonable_python(outcome.result)
        operation = outcome.operation or self._record(verb, result)
        return {
            "operationId": operation,
            "statusUrl": outcome.status_url or f"{API}/operations/{operation}",
            "result": result,
            **to_jsonable_python(outcome.extra),
        }

    def _record(self, verb: str, result: object) -> str:
        operations = self.node.operations
        payload = {"user": self.user.name, **current_trace().to_json()}
        operation = operations.start(verb, payload=payload, mode="direct")
        operations.close(operation, summary=_summary(result))
        notices.add(
            self.core.log, self.user.name, COMPLETED, {"operationId": operation, "verb": verb}
        )
        return operation


def _summary(result: object) -> object:
    """Returns a result as it is kept: of one that is too large or too deep, only the id."""
    text = json.dumps(result)
    if len(text) <= _MAX_SUMMARY_BYTES and _depth(result) < MAX_NESTING:
        return result
    kept = {"id": result["id"]} if isinstance(result, dict) and "id" in result else {}
    return {**kept, "truncated": True}


def _depth(value: object) -> int:
    if isinstance(value, dict | list):
        return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)
    return 0


def _hashing_key(site: Site) -> bytes:
    return site.writer.core.team.keys.derive("idempotency")


async def _call(request: Request) -> Call:
    call: Call = request.scope["call"]
    return call


async def _site(request: Request) -> Site:
    site: Site = request.app.state.site
    return site


Caller = Annotated[Call, Depends(_call)]
ThisSite = Annotated[Site, Depends(_site)]  # for a route that has no caller
