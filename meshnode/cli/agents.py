"""The commands that connect coding agents and git to the node."""

import gc
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from meshnode.base import git
from meshnode.base.text import one_line, printable
from meshnode.cli.console import advise, chosen_folder, json_option, report
from meshnode.errors import InputError, MeshnodeError
from meshnode.local.folder import Folder

if TYPE_CHECKING:
    from meshnode.agents.setup import Change, Receipts

_TARGETS = ("claude", "cursor", "vscode", "codex", "gemini", "opencode", "git")
_JOIN = (
    "This project already uses meshnode ({file} names it), so no node was created. Ask a teammate"
    " for `meshnode invite`, and run `meshnode join TOKEN`. To start a separate mesh instead, run"
    " `meshnode init`."
)
_PRESENCE = (
    "Presence is on: teammates' nodes are told which files and functions your agents edit, and on"
    " which branch, but never the content or a file that git ignores. To keep that to this"
    " machine, run `meshnode config presence false`."
)


@click.command()
@click.argument("target", type=click.Choice(_TARGETS, case_sensitive=False))
@click.option("--remove", is_flag=True, help="Undo it. The node stays.")
@json_option
def setup(target: str, remove: bool, as_json: bool) -> None:
    """Connect a coding agent, or git, to this project's memory.

    It adds the MCP server and the hooks to the project's files, and keeps all else in them. Run
    it again after an upgrade. It creates the node if there is none, unless the project already
    uses meshnode: then `join` does.
    """
    from meshnode.agents.setup import Receipts, committed, next_steps, plan

    folder = Folder.find(chosen_folder())
    project = _project(folder)
    receipts = Receipts(folder.path)
    changes = plan(target, project, receipts, remove=remove)
    shared = [] if remove or folder.has_node else committed(project)
    if not (remove or shared):
        _prepare_node(folder, history=None if folder.is_personal else git.toplevel(project))
    receipts.apply(changes)
    listed = [{"path": str(c.path), "action": c.action, "detail": c.detail} for c in changes]
    unchanged = f"{target} is not set up here." if remove else f"{target} is already set up."
    text = "\n".join(map(_describe, changes)) or unchanged
    steps = [] if remove else [*_obstacles(target, folder), *next_steps(target, project)]
    if shared and not os.environ.get("MESHNODE_INVITE"):
        steps = [_JOIN.format(file=shared[0]), *([] if target == "git" else steps)]
    elif not remove and target != "git" and _lacks_git_hooks(project, receipts):
        steps.append("Run `meshnode setup git` too, so that new commits reach the memory.")
    if not (remove or target == "git" or folder.is_personal) and _share_presence(folder):
        steps.append(_PRESENCE)
    report(as_json, {"target": target, "changes": listed, "next_steps": steps}, text)
    for step in steps:
        advise(step)


def _project(folder: Folder) -> Path:
    """The top of the current work tree; outside git, the folder that holds the node's."""
    here = Path.cwd()
    if top := git.toplevel(here):
        return top
    top = folder.work_tree()
    return top if top and here.is_relative_to(top) else here


def _prepare_node(folder: Folder, history: Path | None) -> None:
    """Creates the node if there is none, and imports the git history at `history`.

    It is imported now, so that it serves the first prompt and the next commit does not wait.
    """
    from meshnode.cli.daemon import import_history
    from meshnode.node.api import Node

    is_new = not folder.has_node
    with Node.init(folder.path) as node:
        if is_new:
            advise(one_line(f"Created the node {node.name} in {node.path}"))
        if history:
            import_history(node, history)


def _share_presence(folder: Folder) -> bool:
    """Turns presence on, unless the user has chosen. Returns whether it is on."""
    from meshnode.local import config

    if not config.is_set(folder.config, "presence"):
        folder.prepare()  # a clone has no node until it joins
        config.store(folder.config, "presence", "true")
        folder.ring()
    return config.load(folder.config).presence


def _lacks_git_hooks(project: Path, receipts: "Receipts") -> bool:
    from meshnode.agents.setup import plan

    try:
        return bool(plan("git", project, receipts, remove=False))
    except MeshnodeError:  # there is no git here
        return False


def _describe(change: "Change") -> str:
    colours = {"+": "green", "-": "red"}
    lines = [one_line(f"{change.action.capitalize()} {os.path.relpath(change.path)}")]
    for line in printable(change.detail).splitlines():
        lines.append("  " + click.style(line, fg=colours.get(line[:1])))
    return "\n".join(lines)


def _obstacles(target: str, folder: Folder) -> Iterator[str]:
    """Yields what would keep the target from reaching the node."""
    from shutil import which

    if target != "git" and not which("meshnode"):
        yield "`meshnode` is not on PATH, where the agent will look for it."
    is_named = chosen_folder() and not folder.is_personal  # hooks find that one by themselves
    if is_named and Folder.find().path.resolve() != folder.path.resolve():
        yield one_line(f"Set MESHNODE_DIR={folder.path} for {target}, or it will not use it.")


@click.command()
@click.option(
    "--project",
    metavar="DIR",
    envvar="MESHNODE_PROJECT",
    help="Work in this folder (or MESHNODE_PROJECT), for a client that starts servers elsewhere.",
)
def mcp(project: str | None) -> None:
    """Serve the memory to an agent over MCP, on stdin and stdout."""
    chosen = chosen_folder()
    if project and not project.startswith("${"):  # a variable that this client does not fill in
        chosen = chosen and str(Folder.find(chosen).path)
        try:
            os.chdir(os.path.expanduser(project))
        except OSError as error:
            raise InputError(f"cannot work in {project}: {error.strerror}") from None
    gc.disable()  # loading the SDK builds hundreds of models that live to the end
    from meshnode.agents.mcp_opening import Opening

    opening = Opening.on_stdio()
    opening.start()
    from meshnode.agents import mcp_server

    gc.freeze()
    gc.enable()
    mcp_server.serve(chosen, opening)
