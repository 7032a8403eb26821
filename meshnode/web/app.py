"""Puts the API together."""

from collections.abc import Awaitable, Callable

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from meshnode.errors import MeshnodeError
from meshnode.web import errors, openapi, streams, traffic
from meshnode.web.app_state import Site
from meshnode.web.middleware import Middleware
from meshnode.web.routes import (
    catalogue,
    conversations,
    dashboard,
    events,
    health,
    mail,
    memory,
    mesh,
    metrics,
    notes,
    operations,
    presence,
    records,
    remote,
    workflows,
)

# Each comes from `routing.router`. The first route that matches answers.
ROUTERS: list[APIRouter] = [
    memory.router,
    notes.router,
    records.router,
    mesh.router,
    remote.router,
    mail.router,
    presence.router,
    workflows.router,
    catalogue.router,
    catalogue.secrets_router,
    conversations.router,
    operations.router,
    events.router,
    metrics.router,
    health.router,
    openapi.router,
    dashboard.router,
]

# The daemon runs each for as long as it serves, and restarts one that fails.
TASKS: list[Callable[[Site], Awaitable[None]]] = [traffic.keep_storing]

# Each is called once, before the first request: the place to add to `site.observers`.
SETUPS: list[Callable[[Site], object]] = [streams.Bell, traffic.Traffic]


def create(site: Site) -> FastAPI:
    app = FastAPI(
        title="meshnode",
        version="1",
        openapi_url=None,  # ours needs a token, and the usual pages load scripts from the network
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.site = site
    # One flat list matches several times faster than included routers do.
    app.router.routes.extend(route for router in ROUTERS for route in router.routes)
    for kind in (MeshnodeError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(Middleware, site=site)
    for setup in SETUPS:
        site.part(setup)
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    response = errors.response_to(error, request.app.state.site.clock())
    if response.status_code == 405:  # Starlette names the methods of only one route
        near = [each for each in request.app.routes if each.matches(request.scope)[0] != Match.NONE]
        response.headers["Allow"] = ", ".join(sorted({m for each in near for m in each.methods}))
    return response
