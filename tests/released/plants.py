"""Changes to the public surface, made in a process of their own to see what the checker says."""

from contextlib import redirect_stdout
from dataclasses import make_dataclass
from enum import StrEnum
from io import StringIO

import click

import meshnode
from meshnode import Node, dag, doctor, heartbeat, records
from meshnode.agents.mcp_tools import TOOLS
from meshnode.cli.app import app
from meshnode.web import openapi
from meshnode.web.app import ROUTERS
from tests.released import python_api, surface


def additions():
    def recent(self, limit=1024, since=None, *, kind=None): ...

    Node.recent = _annotated_like(Node.recent, recent)
    Node.shine = lambda self, brightly: None
    Node.revoke = _annotated_like(Node.revoke, lambda self, name="me": None)
    _replace(records, "Increment", make_dataclass("Step", [("by", int, 1), ("unit", str, "")]))
    _command("status").params.append(click.Option(["--wide"]))
    _command("members").add_command(click.Command("rename", params=[click.Argument(["name"])]))
    ROUTERS[0].get("/new")(_new_route)
    _edit_schema("POST /api/v1/mail/boards/{board}", _add_field("colour", required=False))
    _edit_schema("GET /api/v1/mail/boards", _add_field("colour", required=True))
    _edit_tool("search", _add_field("colour", required=False))


def breaks():
    _break_python()
    _break_the_rest()


def _break_python():
    def recent(self, since=None, limit=1024): ...

    def event(self, event_id, exactly): ...

    def purge(self, id): ...

    def export(self, *, private=True): ...

    async def backup(self, file): ...

    for method in (recent, event, purge, export, backup):
        setattr(Node, method.__name__, _annotated_like(getattr(Node, method.__name__), method))
    del Node.briefing
    del Node.network.func.__annotations__["return"]
    del _gives("verify").ok
    Node.heads = property(Node.heads)
    dag.__all__.remove("layers")
    _replace(meshnode, "PeerError", type("PeerError", (Exception,), {}))
    heartbeat.Impulse._fields += ("colour",)
    fields = [("parents", list), ("depth", int), ("colour", str)]
    _replace(dag, "Vertex", make_dataclass("Vertex", fields))
    _replace(doctor, "Level", StrEnum("Level", {"OK": "fine", "WARNING": "warning"}))


def _break_the_rest():
    _command("status").params.append(click.Option(["--wide"], required=True))
    _command("init").params.pop(0)
    _command("graph").params[0].required = True
    del _command("mail").commands["boards"]
    ROUTERS[:] = [each for each in ROUTERS if each.routes[0].path != "/openapi.json"]
    _edit_schema("POST /api/v1/mail/boards/{board}", _add_field("colour", required=True))
    _edit_schema("GET /api/v1/mail/boards", lambda schema: schema["properties"].pop("data"))
    _edit_tool("search", _add_field("colour", required=True))
    _edit_tool("learn", lambda schema: schema["properties"]["relation"].update(enum=["learned"]))
    surface.TOOLS = [tool for tool in TOOLS if tool.name != "decide"]
    listed = _command("config").callback

    def list_with_one_renamed(**options):
        with redirect_stdout(StringIO()) as printed:
            listed(**options)
        print(printed.getvalue().replace('"mdns"', '"multicast"'))

    _command("config").callback = list_with_one_renamed


def _new_route(colour: str) -> str: ...


def _annotated_like(old, new):
    new.__module__, new.__annotations__ = old.__module__, old.__annotations__
    return new


def _gives(member):
    return python_api.members(Node)[member]["gives"][0]


def _replace(package, name, cls):
    cls.__module__ = package.__name__
    setattr(package, name, cls)


def _command(name):
    return app.get_command(click.Context(app), name)


def _add_field(name, required):
    def add(schema):
        schema["properties"][name] = {"type": "string"}
        schema["required"] = schema.get("required", []) + ([name] if required else [])

    return add


def _edit_schema(route, edit):
    """Edits the schema of a route's body or, if it has none, of its response."""
    method, path = route.split()
    document = openapi.document

    def edited(api):
        whole = document(api)
        operation = whole["paths"][path][method.lower()]
        content = (operation.get("requestBody") or operation["responses"]["200"])["content"]
        name = content["application/json"]["schema"]["$ref"].rpartition("/")[2]
        edit(whole["components"]["schemas"][name])
        return whole

    openapi.document = edited


def _edit_tool(name, edit):
    cls = type(TOOLS[0])
    schema = cls.schema

    def edited(tool):
        whole = schema(tool)
        if tool.name == name:
            edit(whole)
        return whole

    cls.schema = edited
