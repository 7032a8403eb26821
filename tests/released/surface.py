"""Prints the public surface of the meshnode that is importable: python -m tests.released.surface

The surface is a set of *things*: classes, commands, routes, JSON objects and MCP tools. Each has
*members*, such as methods, flags or fields, and each member has a *fact*, printed on one line.
`compatibility.py` says what the parts of a fact mean, and how each may change.

This runs on the release as well as on today's code, so it imports only what both have.
"""

import json
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from tempfile import TemporaryDirectory
from unittest.mock import MagicMock

import click
from click.testing import CliRunner
from fastapi import FastAPI

from meshnode import Node
from meshnode.agents.mcp_tools import TOOLS
from meshnode.cli.app import app
from meshnode.web import openapi
from meshnode.web.app import ROUTERS
from tests.released import python_api

POSTGRES_MODULES = ("procrastinate", "psycopg", "psycopg_pool")
LIMITS = {
    "most": ("maximum", "exclusiveMaximum", "maxLength", "maxItems"),
    "least": ("minimum", "exclusiveMinimum", "minLength", "minItems"),
}


def main():
    stand_in_for_the_postgres_extra()
    things = python_api.describe() | commands() | routes() | mcp_tools() | settings()
    for key, members in things.items():
        print(f"[{key}]")
        for name, fact in members.items():
            said = {part: value for part, value in fact.items() if value or part == "takes"}
            print(f"{name} = {json.dumps(said)}")


def stand_in_for_the_postgres_extra():
    """Lets the classes that need the extra be imported, and so described, with or without it."""

    class StandIn(Loader):
        def find_spec(self, name, path, target=None):
            is_extra = name.partition(".")[0] in POSTGRES_MODULES
            return ModuleSpec(name, self, is_package=True) if is_extra else None

        def exec_module(self, module):
            module.__getattr__ = lambda name: getattr(MagicMock(), name)

    sys.meta_path.insert(0, StandIn())


def commands(command=app, key="$ meshnode"):
    context, members, things = click.Context(command), {}, {}
    arguments = 0
    for each in command.get_params(context):
        info = each.to_info_dict()
        fact = {
            "is": "flag" if info.get("is_flag") else "value",
            "required": each.required,
            "includes": ["many"] if each.multiple or each.nargs == -1 else [],
            "choices": [str(choice) for choice in info["type"].get("choices", ())],
            "value": None if info["default"] in (None, False) else str(info["default"]),
        }
        if isinstance(each, click.Argument):
            arguments += 1
            members[f"argument {arguments}"] = fact
        else:
            members |= dict.fromkeys(sorted(each.opts + each.secondary_opts), fact)
    if isinstance(command, click.Group):
        for name in sorted(command.list_commands(context)):
            members[name] = {"gives": [f"{key} {name}"]}
            things |= commands(command.get_command(context, name), f"{key} {name}")
    return {key: members} | things


def routes():
    api = FastAPI(openapi_url=None)
    api.router.routes.extend(route for router in ROUTERS for route in router.routes)
    document = openapi.document(api)
    schemas = Schemas(document["components"]["schemas"])
    things = {"HTTP": {}}
    for path, method, route in sorted(
        (each.path_format, method, each) for each in api.routes for method in each.methods
    ):
        key = f"{method} {path}"
        things["HTTP"][key] = {"gives": [key] if route.include_in_schema else []}
        if route.include_in_schema:
            things[key] = _route(document["paths"][path][method.lower()], key, schemas)
    return things | schemas.things


def _route(operation, key, schemas):
    members = {"scope": {"value": " ".join(operation.get("security", [{}])[0].get("bearer", ()))}}
    for each in operation.get("parameters", ()):
        name = f"{each['in']} {each['name']}"
        members[name] = schemas.input(each["schema"], f"{key} {name}", each.get("required"))
    body = operation.get("requestBody", {})
    for media, content in body.get("content", {}).items():
        name = _named("body", media)
        members[name] = schemas.input(content["schema"], f"{key} {name}", body.get("required"))
    for status, response in sorted(operation["responses"].items()):
        for media, content in response.get("content", {"": {}}).items():
            name = _named(status, media)
            members[name] = schemas.output(content.get("schema", {}), f"{key} {name}")
    return members


def _named(name, media):
    return name if media in ("application/json", "") else f"{name} {media}"


def mcp_tools():
    schemas = Schemas({})
    tools = {tool.name: schemas.input(tool.schema(), f"MCP {tool.name}") for tool in TOOLS}
    return {"MCP": tools} | schemas.things


def settings():
    with TemporaryDirectory() as folder:
        Node.init(folder).close()
        listed = CliRunner().invoke(app, ["--dir", folder, "config", "--json"]).stdout
    return {"settings": {name: {} for name in sorted(json.loads(listed))}}


class Schemas:
    """Turns JSON schemas into facts. Each object with fields becomes a thing, where first met."""

    def __init__(self, named):
        self.things = {}
        self._named = named
        self._keys = {}

    def input(self, schema, path, required=False):
        """What a client may send."""
        forms = list(self._forms(schema))
        fact = {
            "required": required,
            "accepts": _types(forms),
            "choices": [choice for _, form in forms for choice in _choices(form)],
            "value": json.dumps(schema["default"]) if schema.get("default") is not None else None,
            "uses": self._objects(forms, path, self.input),
        }
        for part, words in LIMITS.items():
            limits = ((word, form[word]) for _, form in forms for word in words if word in form)
            fact[part] = dict(limits)
        return fact

    def output(self, schema, path, required=False):
        """What a client may rely on."""
        forms = list(self._forms(schema))
        objects = self._objects(forms, path, self.output)
        return {"always": required, "yields": _types(forms), "gives": objects}

    def _forms(self, schema, inside=""):
        """Each schema that a value or its items may have, with the containers around it."""
        if "$ref" in schema:
            schema = self._named[schema["$ref"].rpartition("/")[2]]
        if alternatives := schema.get("anyOf") or schema.get("oneOf"):
            for each in alternatives:
                yield from self._forms(each, inside)
            return
        yield inside, schema
        for word, container in (("items", "array"), ("additionalProperties", "object")):
            if isinstance(schema.get(word), dict) and schema[word]:
                yield from self._forms(schema[word], f"{inside}{container} of ")

    def _objects(self, forms, path, describe):
        objects, keys = [form for _, form in forms if "properties" in form], []
        for number, form in enumerate(objects, 1):
            identity = (describe, json.dumps(form))
            if identity not in self._keys:
                key = self._keys[identity] = path if len(objects) == 1 else f"{path} ({number})"
                members = self.things[key] = {}
                for name, field in form["properties"].items():
                    members[name] = describe(
                        field, f"{key}.{name}", name in form.get("required", ())
                    )
            keys.append(self._keys[identity])
        return keys


def _types(forms):
    return sorted({f"{inside}{form['type']}" for inside, form in forms if "type" in form})


def _choices(form):
    return [form["const"]] if "const" in form else form.get("enum", [])


if __name__ == "__main__":
    main()
