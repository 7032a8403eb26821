"""Commands that create, start and stop a node."""

import os
from dataclasses import replace
from pathlib import Path

import click

from meshnode.base.text import count, one_line
from meshnode.cli import console
from meshnode.cli.console import ADDRESS, Parsed, advise, chosen_folder, json_option, report
from meshnode.errors import MeshnodeError
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.mesh.addresses import Address
from meshnode.node.api import Node

name_option = click.option("--name", help="What teammates call a new node. By default, user@host.")


@click.command()
@name_option
@json_option
def init(name: str | None, as_json: bool) -> None:
    """Create a node, and a mesh of one."""
    folder = Folder.find(chosen_folder())
    is_new = not folder.has_node
    with Node.init(folder.path, name=name) as node:
        verb = "Created" if is_new else "There already is"
        text = one_line(f"{verb} the node {node.name} in {node.path}")
        report(as_json, console.identity(node), text)


@click.command()
@name_option
@click.option(
    "--listen", type=Parsed("HOST:PORT", config.parse_listen), help="By default, every interface."
)
@click.option("--peer", "peers", type=ADDRESS, multiple=True, help="Also dial this address.")
@click.option("--no-mdns", is_flag=True, help="Neither announce this node nor look for others.")
@click.option(
    "--http",
    type=Parsed("HOST:PORT", config.parse_http),
    help=f"Where the API listens. By default, 127.0.0.1:{config.HTTP_PORT} or a free port.",
)
@click.option("--no-http", is_flag=True, help="Serve no API.")
@click.option("--detach", "-d", is_flag=True, help="Return once it serves, and leave it running.")
def up(
    name: str | None,
    listen: Address | None,
    peers: tuple[Address, ...],
    no_mdns: bool,
    http: Address | bool | None,
    no_http: bool,
    detach: bool,
) -> None:
    """Run the node, and keep it in sync with its peers.

    Inside a repository it first creates the node, if there is none, and imports new git history.
    If the repository has a remote, a commit is imported once it has been pushed.
    """
    from meshnode.daemon import control

    if no_http and http:
        raise click.UsageError("Give --http or --no-http, not both.")
    folder = Folder.find(chosen_folder())
    settings = config.load(folder.config)
    settings = replace(
        settings,
        listen=listen or settings.listen,
        peers=settings.peers + peers,
        mdns=settings.mdns and not no_mdns,
        http=not no_http and (settings.http if http is None else http),
    )
    is_placed = chosen_folder() or os.environ.get("MESHNODE_DIR") or folder.repository()
    is_new = is_placed and not folder.has_node
    with Node.init(folder.path, name=name) if is_new else Node.open(folder.path) as node:
        if folder.daemon_pid() is not None:
            raise control.already_running(folder)
        if name is not None and name.strip() != node.name:
            advise(one_line(f"This node keeps its name, {node.name}; --name is for a new one."))
        if repository := folder.repository():
            import_history(node, repository)
        if detach:
            address = control.detach(folder, settings)
            advise(one_line(f"{node.name} is running on {address}. `meshnode down` stops it."))
            if url := node.status().http:
                advise(f"Its API is at {url}. `meshnode token` makes a token for it.")
            return
    from meshnode.daemon import service

    service.run(folder, settings, to_stderr=True, on_ready=lambda _: None)


def import_history(node: Node, repository: Path) -> None:
    """Imports newly pushed commits, and says how many. A failure is reported, and stops nothing."""
    try:
        result = node.memory.import_git(repository, pushed_only=True)
        if result.added:
            advise(f"Imported {count(result.added, 'commit')} from git.")
        for notice in result.notices:
            advise(notice)
    except MeshnodeError as error:
        advise(one_line(f"The git history was not imported: {error}"))


@click.command()
def down() -> None:
    """Stop the running node."""
    from meshnode.daemon import control

    was_running = control.stop(Folder.find(chosen_folder()))
    advise("Stopped." if was_running else "The node was not running.")
