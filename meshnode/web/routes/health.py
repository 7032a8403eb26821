"""The probes. They need no token, so they tell states and counts, and no name, path or error."""

from typing import Literal

from fastapi import Response

from meshnode.errors import StorageError
from meshnode.local import status
from meshnode.web import routing
from meshnode.web.calls import ThisSite
from meshnode.web.errors import RequestError
from meshnode.web.models import Model

State = Literal["ok", "degraded", "down"]

router = routing.router(routing.PUBLIC, prefix="")


class Probe(Model):
    status: State


class PeersProbe(Probe):
    known: int
    connected: int


class PluginsProbe(Probe):
    failed: int


class Dependencies(Model):
    """Without the database, nothing is known of the others."""

    database: Probe
    heartbeat: Probe | None = None
    peers: PeersProbe | None = None
    plugins: PluginsProbe | None = None


class Health(Probe):
    dependencies: Dependencies


@router.get("/health", responses={503: {"model": Health}}, response_model_exclude_none=True)
def get_health(site: ThisSite, response: Response) -> Health:
    """A degraded node still serves, and answers 200."""
    try:
        node = status.read(site.reader.core.folder, site.reader.core.team, occurrences=0)
        is_stalled = not node.held and site.stalls.is_stalled()
    except StorageError:
        response.status_code = 503
        return Health(status="down", dependencies=Dependencies(database=Probe(status="down")))
    known, connected = len(node.peers), sum(peer.connected for peer in node.peers)
    is_alone, failed = known > 0 and connected == 0, len(node.plugin_problems)
    dependencies = Dependencies(
        database=Probe(status="ok"),
        heartbeat=Probe(status=_state(is_stalled)),
        peers=PeersProbe(status=_state(is_alone), known=known, connected=connected),
        plugins=PluginsProbe(status=_state(failed > 0), failed=failed),
    )
    return Health(status=_state(is_stalled or is_alone or failed > 0), dependencies=dependencies)


@router.get("/health/live")
async def get_liveness() -> Probe:
    return Probe(status="ok")


@router.get("/health/ready")
def get_readiness(site: ThisSite) -> Probe:
    try:
        site.reader.node.heads()
    except StorageError:
        raise RequestError(
            503, "STORAGE_UNAVAILABLE", "the database cannot be read; run `meshnode doctor`"
        ) from None
    return Probe(status="ok")


def _state(is_amiss: bool) -> State:
    return "degraded" if is_amiss else "ok"
