"""Commands that create, start and stop a node."""

import os
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import click

from meshnode.base.text import count, one_line
from meshnode.cli import console
from meshnode.cli.console import ADDRESS, Parsed, advise, chosen_folder, json_option, report
from meshnode.errors import MeshnodeError
from meshnode.local import config, cutoff
from meshnode.local.folder import Folder
from meshnode.mesh.addresses import Address
from meshnode.node import background
from meshnode.node.api import Node
from meshnode.node.core import Core
from meshnode.node.remote import Remote
from meshnode.remote import state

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
@click.option("--install", is_flag=True, help="Run it as your systemd or launchd service.")
def up(
    name: str | None,
    listen: Address | None,
    peers: tuple[Address, ...],
    no_mdns: bool,
    http: Address | bool | None,
    no_http: bool,
    detach: bool,
    install: bool,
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
        if folder.daemon_pid() is not None and not install:
            raise control.already_running(folder)
        if name is not None and name.strip() != node.name:
            advise(one_line(f"This node keeps its name, {node.name}; --name is for a new one."))
        if repository := folder.repository():
            import_history(node, repository)
        if install:
            _install(node, folder, settings)
            return
        if detach:
            address = control.detach(folder, settings)
            advise(one_line(f"{node.name} is running on {address}. `meshnode down` stops it."))
            if url := node.status().http:
                advise(f"Its API is at {url}. `meshnode token` makes a token for it.")
            return
    from meshnode.daemon import service

    service.run(folder, settings, to_stderr=True, on_ready=lambda _: None)
    _hand_over(folder)


def _hand_over(folder: Folder) -> None:
    """Sends what a stopped daemon had not yet pushed to the remote, or says how to."""
    with suppress(MeshnodeError), closing(Core.open(folder)) as core:
        with core.log.reading() as db:
            owes_key = state.read(db).owes_key
        if not ((remote := Remote(core).status()) and (remote.unsent or owes_key)):
            return
        lacking = count(remote.unsent, "commit") if remote.unsent else "a new member's key"
        if (contact := cutoff.read(folder, core.team)).is_rejected:
            step = f"No exchange can help now: {contact.cause}; {contact.cure}."
        elif background.request(core, background.Occasion.DOWN):
            step = "An exchange runs in the background; `meshnode remote` shows how it went."
        else:
            step = "Run `meshnode sync`."
        advise(f"The remote still lacks {lacking}. {step}")


def _install(node: Node, folder: Folder, settings: config.Config) -> None:
    from meshnode.daemon import user_service

    is_running, service = user_service.install(folder, settings), user_service.of(folder)
    advise(one_line(f"Installed {service.path}. `meshnode down --uninstall` removes it."))
    if not is_running:
        raise MeshnodeError(
            f"the service has not started the node in {user_service.START_SECONDS} s; see"
            f" daemon.log in the node's folder, and `{service.diagnosis}`"
        )
    advise(one_line(f"{node.name} is running on {node.status().listen}, and starts at each login."))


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
@click.option("--uninstall", is_flag=True, help="Also remove the service of `up --install`.")
def down(uninstall: bool) -> None:
    """Stop the running node."""
    from meshnode.daemon import control, user_service

    folder = Folder.find(chosen_folder())
    if control.stop(folder):
        advise("Stopped.")
        _hand_over(folder)
    else:
        advise("The node was not running.")
    path = user_service.of(folder).path
    if uninstall:
        was_installed = user_service.uninstall(folder)
        advise(one_line(f"Removed {path}.") if was_installed else "No service was installed.")
    elif os.path.exists(path):
        advise("Its service starts it at the next login; `meshnode down --uninstall` removes that.")
