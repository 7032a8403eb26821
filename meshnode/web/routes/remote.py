"""The git remote through which the mesh syncs. A change answers once the host has."""

from typing import Annotated

from pydantic import Field

from meshnode.errors import NotFoundError
from meshnode.local.status import RemoteStatus
from meshnode.node.api import Node
from meshnode.node.remote import HOST_KEEPS, HOST_SEES, NO_REMOTE
from meshnode.remote.exchange import Exchanged
from meshnode.web import routing
from meshnode.web.calls import Caller
from meshnode.web.models import Accepted, Input, Model, fields_of

router = routing.router("mesh")


@fields_of(RemoteStatus)
class GitRemote(Model):
    """The mesh's remote, and how this node stands with it."""


class RemoteChoice(Input):
    url: Annotated[str, Field(examples=["origin"])]
    ref: str | None = None
    local: bool = False


@router.get("/remote", response_model=GitRemote)
def get_remote(call: Caller) -> object:
    if not (status := call.node.remote.status()):
        raise NotFoundError(NO_REMOTE)
    return status


@router.put("/remote")
def add_remote(call: Caller, choice: RemoteChoice) -> Accepted:
    """`url` is the name of one of the clone's remotes, or an https or ssh URL."""

    def add(node: Node) -> object:
        done = node.remote.add(choice.url, ref=choice.ref, local=choice.local, trusted=False)
        return _counts(done) | {"notice": f"{HOST_SEES} {HOST_KEEPS}"}

    return call.mutate_slowly("remote.add", add)


@router.delete("/remote")
def remove_remote(call: Caller, local: bool = False) -> Accepted:
    return call.mutate_slowly(
        "remote.remove", lambda node: {"problems": node.remote.remove(local=local)}
    )


@router.post("/remote/exchanges")
def exchange_with_remote(call: Caller) -> Accepted:
    """Exchanges now, without waiting for the daemon's turn."""
    return call.mutate_slowly("remote.exchange", lambda node: _counts(node.remote.exchange()))


def _counts(done: Exchanged) -> dict[str, object]:
    counts = {"sent": done.sent, "received": done.received, "problems": done.problems}
    return counts | ({"admitted": done.admitted} if done.admitted else {})
