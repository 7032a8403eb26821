"""`meshnode remote`: the git remote through which a mesh syncs."""

from dataclasses import asdict
from datetime import timedelta

import click

from meshnode.base import times
from meshnode.base.text import count, one_line
from meshnode.cli.console import advise, json_option, open_node, report, table
from meshnode.local.status import RemoteStatus
from meshnode.node.api import Node
from meshnode.node.remote import HOST_KEEPS, HOST_SEES
from meshnode.remote.urls import DEFAULT_REF


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def remote(context: click.Context, as_json: bool) -> None:
    """Sync through a git remote, encrypted, with no server."""
    if context.invoked_subcommand:
        return
    node = open_node()
    if now := node.remote.status():
        report(as_json, now, _described(node, now))
    else:
        nothing = "This mesh has no remote. An admin adds one with `meshnode remote add origin`."
        report(as_json, {"url": None}, nothing)


def _described(node: Node, now: RemoteStatus) -> str:
    last = "never"
    if now.exchanged_at:
        last = times.format_age((node.now() - now.exchanged_at) // timedelta(microseconds=1))
    rows = {
        "Remote": now.url,
        "Reached by": now.own_url if now.own_url != now.url else None,
        "Ref": now.ref,
        "Last exchange": last,
        "To send": count(now.unsent, "commit") if now.unsent else None,
        "Problem": now.error,
    }
    return table([(label, text) for label, text in rows.items() if text])


@remote.command()
@click.argument("name_or_url")
@click.option("--ref", metavar="REF", help=f"The ref to use on it; by default, {DEFAULT_REF}.")
@click.option("--local", is_flag=True, help="Only set how this node reaches the mesh's remote.")
@json_option
def add(name_or_url: str, ref: str | None, local: bool, as_json: bool) -> None:
    """Share through a remote of this clone, a URL or a path.

    An admin does this once. Any member may name the repository that the mesh already uses, to
    accept its URL or to reach it by another.
    """
    node = open_node()
    before = node.remote.status()
    done = node.remote.add(name_or_url, ref=ref, local=local)
    if not (now := node.remote.status()):
        report(as_json, {"url": None}, "An admin has removed the mesh's remote.")
        return
    is_new = not before or (before.url, before.ref) != (now.url, now.ref)
    if is_new:
        outcome = f"The mesh now syncs through {now.url}, on {now.ref}."
    else:
        outcome = f"This node reaches the mesh's remote by {now.own_url}."
    counts = f"Sent {count(done.sent, 'commit')}, received {done.received:,}."
    lines = [one_line(f"{outcome} {counts}"), *([HOST_SEES, HOST_KEEPS] if is_new else [])]
    value = asdict(now) | {"sent": done.sent, "received": done.received, "problems": done.problems}
    report(as_json, value, "\n".join(lines))
    if as_json and is_new:
        advise(f"{HOST_SEES}\n{HOST_KEEPS}")
    for problem in done.problems:
        advise(one_line(f"Warning: {problem}"))
    if is_new and len(node.members()) == 1:
        advise("`meshnode invite` makes a token for a teammate, who can join with no one online.")
    elif is_new and not before:
        advise("Members hear of it at their next live sync, or by joining with a new invitation.")


@remote.command()
@click.option("--local", is_flag=True, help="Only drop the URL that was set on this node.")
@json_option
def remove(local: bool, as_json: bool) -> None:
    """Stop the whole mesh from using its remote. For an admin."""
    node = open_node()
    old = node.remote.status()
    problems = node.remote.remove(local=local)
    assert old is not None
    value = {"url": old.url, "ref": old.ref, "local": local, "problems": problems}
    if local:
        report(as_json, value, "This node has no URL of its own for the remote any more.")
        return
    report(as_json, value, one_line(f"The mesh no longer syncs through {old.url}."))
    for problem in problems:
        advise(one_line(f"Warning: {problem}"))
    advise(
        "From now on members sync only live: at least one runs `meshnode up --detach`, and the"
        " others reach it with `meshnode peers add HOST:PORT` and `meshnode sync`."
    )
    advise(
        one_line(
            "The encrypted data stays there, so that members hear of this. Once they have,"
            f" `git push {old.own_url or old.url} :{old.ref}` deletes the ref."
        )
    )
