"""The `config` command."""

import os

import click

from meshnode import config as local_settings
from meshnode.cli.console import advise, json_option, open_node, report, table
from meshnode.errors import InputError
from meshnode.folder import Folder
from meshnode.text import one_line


@click.command()
@click.argument("name", required=False)
@click.argument("value", required=False)
@click.option("--unset", is_flag=True, help="Go back to the default.")
@json_option
def config(name: str | None, value: str | None, unset: bool, as_json: bool) -> None:
    """Show the settings, or set one.

    A setting with a dot in its name holds for the whole mesh. The others are this node's own.
    """
    if unset and (name is None or value is not None):
        raise click.UsageError("--unset takes a NAME and no VALUE.")
    node = open_node()
    path = Folder(node.path).config
    name = name and name.lower()
    if name is not None and name not in (*local_settings.NAMES, *node.settings.values()):
        raise InputError(f"{name!r} is not a setting; `meshnode config` lists them")
    if name is not None and (unset or value is not None) and name not in local_settings.NAMES:
        node.settings.set(name, value)
    elif name is not None and (unset or value is not None):
        local_settings.store(path, name, value)
        if os.environ.get(variable := local_settings.variable(name)):
            advise(f"Saved, but {variable} is set, and overrides it.")
        if node.status().pid is not None and name not in local_settings.READ_ANEW:
            advise("The running node keeps its settings until it is started again.")
    values = local_settings.load(path).values() | node.settings.values()
    if name is None:
        rows = [(key, local_settings.spell(each)) for key, each in values.items()]
        report(as_json, values, table(rows))
    else:
        report(as_json, {name: values[name]}, one_line(local_settings.spell(values[name])))
