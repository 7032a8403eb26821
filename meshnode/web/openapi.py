"""The OpenAPI document: FastAPI's, with the conventions that no route spells out."""

from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse

from meshnode.web import idempotency, routing
from meshnode.web.calls import Caller
from meshnode.web.errors import Envelope

_SCHEMAS = "#/components/schemas/"
_ERROR = {
    "description": "An error",
    "content": {"application/json": {"schema": {"$ref": f"{_SCHEMAS}ErrorEnvelope"}}},
}
_KEY = {
    "name": idempotency.HEADER,
    "in": "header",
    "required": True,
    "description": "A key of your choice for this change. It may be `idempotencyKey` in the body.",
    "schema": {"type": "string", "pattern": idempotency.PATTERN},
}

router = routing.router(routing.OWN, prefix="")


@router.get("/openapi.json", response_model=dict[str, Any])
def get_openapi(call: Caller, request: Request) -> Response:
    """This document."""
    return JSONResponse(document(request.app))


def document(app: FastAPI) -> dict[str, Any]:
    plain = app.openapi()
    paths = {
        path: {method: _completed(method.upper(), each) for method, each in operations.items()}
        for path, operations in plain["paths"].items()
    }
    envelope = Envelope.model_json_schema(ref_template=f"{_SCHEMAS}Error{{model}}")
    ours = {f"Error{name}": each for name, each in envelope.pop("$defs").items()}
    theirs = plain.get("components", {}).get("schemas", {})
    schemas = {name: each for name, each in theirs.items() if not name.endswith("ValidationError")}
    components = {
        "schemas": schemas | ours | {"ErrorEnvelope": envelope},
        "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}},
    }
    return plain | {"paths": paths, "components": components}


def _completed(method: str, plain: dict[str, Any]) -> dict[str, Any]:
    area = plain["tags"][0]
    responses = {status: each for status, each in plain["responses"].items() if status != "422"}
    operation = plain | {"responses": responses | {"default": _ERROR}}
    if area != routing.PUBLIC:
        scope = routing.scope_for(area, method)
        operation["security"] = [{"bearer": [scope] if scope else []}]
    if "202" in responses:
        repeat = responses["202"] | {"description": "A repeat: the first response again"}
        operation["responses"]["200"] = repeat
        operation["parameters"] = [*plain.get("parameters", ()), _KEY]
    return operation
