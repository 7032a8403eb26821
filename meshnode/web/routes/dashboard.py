"""The dashboard's files, which hold no data and need no token, and its sign-in."""

from functools import cache
from pathlib import Path

from fastapi import Request, Response
from fastapi.responses import JSONResponse
from trio import to_thread

from meshnode.errors import NotFoundError
from meshnode.local import api_tokens
from meshnode.web import bodies, routing
from meshnode.web.calls import ThisSite

_FOLDER = Path(__file__).parent.parent / "dashboard"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}

router = routing.router(routing.PUBLIC, prefix="")


@router.get("/", include_in_schema=False)
async def get_page() -> Response:
    return await get_file("index.html")


@router.get("/dashboard/{name:path}", include_in_schema=False)
async def get_file(name: str) -> Response:
    if name not in _files():
        raise NotFoundError("the dashboard has no such file")
    return Response(_files()[name], media_type=_TYPES[Path(name).suffix], headers=_HEADERS)


@router.post("/sign-in", include_in_schema=False)
async def sign_in(site: ThisSite, request: Request) -> Response:
    """Takes the `code` of a link from `meshnode open`, and gives a token."""
    body = (await bodies.read(request)).value
    code = body.get("code") if isinstance(body, dict) else None
    token = await to_thread.run_sync(api_tokens.redeem, site.writer.core.team, str(code))
    return JSONResponse({"token": token}, headers={"Cache-Control": "no-store"})


@cache
def _files() -> dict[str, bytes]:
    """A request only picks one of these, so no path of its own reaches the disk."""
    paths = (path for path in _FOLDER.rglob("*") if path.suffix in _TYPES)
    return {path.relative_to(_FOLDER).as_posix(): path.read_bytes() for path in paths}
