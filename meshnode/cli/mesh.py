"""Commands about other nodes: inviting, joining, syncing, and seeing how they stand."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any

import click

from meshnode.base import times
from meshnode.base.text import count, one_line
from meshnode.cli import console
from meshnode.cli.console import ADDRESS, DURATION, advise, json_option, open_node, report, table
from meshnode.errors import MembershipError, MeshnodeError
from meshnode.local.folder import Folder
from meshnode.local.status import PeerStatus, RemoteStatus
from meshnode.mesh import Progress, Standing
from meshnode.mesh.addresses import Address
from meshnode.node import network
from meshnode.node.api import Node
from meshnode.remote import state

_COLOURS = {Standing.IN_SYNC: "green", "connected": "green", Standing.DIVERGED: "yellow"}


@click.command()
@click.option(
    "--address", "addresses", type=ADDRESS, multiple=True, help="Where to reach this node."
)
@click.option("--admin", is_flag=True, help="The new member may invite and revoke too.")
@click.option("--ephemeral", is_flag=True, help="A reusable token for jobs, such as in CI.")
@click.option(
    "--name", default="ci", help="Who an ephemeral token's writes are by; by default, ci."
)
@click.option("--uses", type=click.IntRange(1), metavar="N", help="By default 1; ephemeral, any.")
@click.option("--expires", type=DURATION, help="By default 24h; ephemeral, 90d.")
@json_option
def invite(
    addresses: tuple[Address, ...], expires: int | None, as_json: bool, **options: Any
) -> None:
    """Print a token that lets another machine join."""
    from meshnode.team import tokens

    node = open_node()
    default = network.EPHEMERAL_LIFETIME if options["ephemeral"] else network.LIFETIME
    lifetime = timedelta(microseconds=expires) if expires else default
    token = node.network.invite(addresses=map(str, addresses), expires=lifetime, **options)
    report(as_json, {"token": token}, token)
    duration = times.format_duration(lifetime // timedelta(microseconds=1))
    if options["ephemeral"]:
        advise(f"Give it to jobs as the secret MESHNODE_INVITE. It expires in {duration}.")
    else:
        advise(
            "On the other machine, run `meshnode join TOKEN`. It admits"
            f" {count(options['uses'] or 1, 'node')} within {duration}, so send it privately."
        )
    remote = node.remote.status() if tokens.decode(token).remote else None
    if remote and remote.unsent and remote.error:
        advise(f"Until `meshnode sync` succeeds, it needs this node running: {remote.error}")
    elif remote and options["ephemeral"]:
        advise(f"Jobs need no one online. With it, they can decrypt all that {remote.url} holds.")
    elif remote:
        advise(f"No one need be online: it reads {remote.url} at once.")
        advise("Any admin's next sync before it expires lets the newcomer's writes in.")
    elif node.status().pid is None:
        advise("This node must be running by then: `meshnode up --detach`.")


@click.command()
@click.argument("token")
@click.option("--name", help="What teammates see. By default, user@host.")
@click.option("--no-mdns", is_flag=True, help="Try the token's addresses only.")
@click.option("--leave", is_flag=True, help="Leave the present mesh, and take its knowledge along.")
@json_option
def join(token: str, name: str | None, no_mdns: bool, leave: bool, as_json: bool) -> None:
    """Join a mesh and catch up. TOKEN may be - for stdin."""
    from meshnode.base.encodings import decode_text
    from meshnode.node import remote_joining
    from meshnode.remote import urls
    from meshnode.team import enrolment, tokens

    if token == "-" and sys.stdin.isatty():
        token = click.prompt("Paste the token", err=True)
    elif token == "-":
        token = decode_text(sys.stdin.buffer.read(4 * tokens.MAX_TOKEN_LENGTH + 8))
    invitation = tokens.decode(token)
    if invitation.is_ephemeral:  # checked first, to leave no node behind
        raise MembershipError(enrolment.NOT_FOR_JOINING)
    network.check_same_sort(Folder.find(console.chosen_folder()), invitation)
    remote_joining.check(invitation)
    url = urls.shown(invitation.remote[0]) if invitation.remote else None
    if invitation.remote:
        advise(f"Accepting the invitation's remote: {url}, {invitation.remote[1]}")
    with Node.init(console.chosen_folder(), name=name) as node:
        with _catching_up() as show:
            done = node.network.join(
                token, name=name, mdns=not no_mdns, leave=leave, on_progress=show
            )
        status = node.status()
    value = {"name": status.name, "node": status.node, "mesh": status.mesh, **_counts(done)}
    joined = f"Joined a mesh of {count(status.members, 'member')} as {one_line(status.name)}."
    if url:  # A live join may have brought news of a move.
        url = status.remote.url if status.remote else None
    value |= {"remote": url, "waiting": status.waiting}
    through = f" Its remote is {url}" if url else ""
    report(as_json, value, f"{joined} {_summary(done)}{through}")
    if status.waiting:
        advise(f"For now, {next(iter(status.warnings), 'an admin has yet to answer')}.")
    if status.pid is None and status.remote:
        advise("This mesh needs no daemon: `meshnode sync` exchanges with its remote at any time.")
    elif status.pid is None:
        advise("`meshnode up --detach` keeps this node in sync from now on.")


@click.command()
@click.argument("address", type=ADDRESS, required=False, metavar="[HOST:PORT]")
@json_option
def sync(address: Address | None, as_json: bool) -> None:
    """Exchange commits with the remote and with peers once, and exit."""
    node = open_node()
    problems: list[str] = []
    admitted: list[str] = []
    with _catching_up() as show:
        done = node.network.sync(
            str(address) if address else None,
            on_progress=show,
            on_problem=problems.append,
            on_admitted=admitted.append,
        )
    news = {key: each for key, each in (("admitted", admitted), ("problems", problems)) if each}
    welcome = f" Admitted {', '.join(admitted)}." if admitted else ""
    report(as_json, _counts(done) | news, one_line(f"{_summary(done)}{welcome}"))
    for problem in problems:
        advise(one_line(f"Warning: {problem}"))
    if (sharing := node.sharing()).cut_off and not problems:
        advise(one_line(f"Warning: {sharing.reason}."))


def _counts(done: Progress) -> dict[str, int]:
    return {"sent": done.sent, "received": done.received}


def _summary(done: Progress) -> str:
    return f"Sent {count(done.sent, 'commit')}, received {done.received:,}."


@contextmanager
def _catching_up() -> Iterator[Callable[[Progress], None]]:
    """Yields a function that shows a sync's progress, and explains a Ctrl-C."""
    # Without a handler, Python would print the daemon's kind of log line beside our own error.
    logging.getLogger("meshnode").addHandler(logging.NullHandler())
    try:
        with _progress_bar() as show:
            yield show
    except KeyboardInterrupt:
        raise MeshnodeError(
            "interrupted; what arrived is kept, and the same command goes on from there"
        ) from None


@contextmanager
def _progress_bar() -> Iterator[Callable[[Progress], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = ("Syncing", progress.BarColumn(), progress.MofNCompleteColumn(), "commits")
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)

        def show(so_far: Progress) -> None:
            done = so_far.sent + so_far.received
            bar.update(task, completed=done, total=done + so_far.remaining or None)

        yield show


@click.command()
@json_option
def status(as_json: bool) -> None:
    """Show how this node and its peers stand."""
    now = open_node().status()
    daemon = f"running on {now.listen}" if now.listen else "starting"
    daemon = "not running" if now.pid is None else f"{daemon} (pid {now.pid})"
    summary = [
        ("Node", f"{now.name} ({now.node[:12]}), {daemon}"),
        *([("API", now.http)] if now.http else []),
        ("Mesh", f"{now.mesh[:12]}, {count(now.members, 'member')}"),
        ("Memory", count(now.occurrences, "occurrence")),
        *(_remote_rows(now.remote, now.warnings) if now.remote else []),
        *([("Held", now.held)] if now.held else []),
        *(("Problem", problem) for problem in now.plugin_problems),
        *(("Warning", warning) for warning in now.warnings),
    ]
    rows = [(each.name, each.state, _seen(each), " ".join(each.addresses)) for each in now.peers]
    listing = table(rows, heading=("PEER", "STATE", "SEEN", "ADDRESS"), colours=_COLOURS)
    if not rows:
        listing = "" if now.remote else "No peer has been seen yet."
    report(as_json, now, f"{table(summary)}\n\n{listing}".rstrip())


def _remote_rows(remote: RemoteStatus, warnings: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    at = f"last exchange {_age(remote.exchanged_at)}" if remote.exchanged_at else "no exchange yet"
    unsent = f", {count(remote.unsent, 'commit')} to send" if remote.unsent else ""
    yield "Remote", f"{remote.url}, {at}{unsent}"
    if remote.error and remote.error not in warnings:
        yield "Problem", state.attributed(remote.error)


def _seen(peer: PeerStatus) -> str:
    return "connected" if peer.connected else _age(peer.last_seen)


def _age(moment: datetime) -> str:
    return times.format_age((datetime.now(UTC) - moment) // timedelta(microseconds=1))


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def peers(context: click.Context, as_json: bool) -> None:
    """List, add or remove the addresses that this node dials."""
    if context.invoked_subcommand:
        return
    node = open_node()
    names = {member.id: member.name for member in node.members()}
    known = [
        {"address": address, "node": found, "name": names.get(found or "")}
        for address, found in node.network.peers().items()
    ]
    rows = [(each["address"] or "", each["name"] or "") for each in known]
    nothing = "No address is known. `meshnode peers add HOST:PORT` adds one."
    report(as_json, known, table(rows, heading=("ADDRESS", "MEMBER")) if rows else nothing)


@peers.command("add")
@click.argument("address", type=ADDRESS, metavar="HOST:PORT")
def add_peer(address: Address) -> None:
    """Dial this address from now on."""
    open_node().network.add_peer(str(address))
    advise(f"Added {address}.")


@peers.command("remove")
@click.argument("address", type=ADDRESS, metavar="HOST:PORT")
def remove_peer(address: Address) -> None:
    """Stop dialling this address. A stream that is open stays so."""
    open_node().network.remove_peer(str(address))
    advise(f"Removed {address}.")


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def members(context: click.Context, as_json: bool) -> None:
    """List the members of the mesh, or revoke one."""
    if context.invoked_subcommand:
        return
    node = open_node()
    values, rows = [], []
    for member in node.members():
        joined = times.to_datetime(member.admitted_at)
        about = {"name": member.name, "node": member.id, "role": member.role, "joined": joined}
        expires = times.to_datetime(member.expires_at) if member.expires_at else None
        values.append(about | {"revoked": member.revoked, "expires": expires})
        note = "revoked" if member.revoked else "this node" if member.id == node.id else ""
        note = f"expires {expires:%Y-%m-%d %H:%M}Z" if expires else note
        rows.append((member.name, member.role, member.id[:12], _age(joined), note))
    report(as_json, values, table(rows, heading=("NAME", "ROLE", "NODE", "JOINED", "")))


@members.command()
@click.argument("name")
@json_option
def revoke(name: str, as_json: bool) -> None:
    """Cut a member or an ephemeral token off, for good. NAME may be a node id."""
    node = open_node()
    member = node.revoke(name)
    dropped, warning = _dropped_writes(node, member.id)
    value = {"name": member.name, "node": member.id, "revoked": member.revoked}
    value |= {"dropped_writes": dropped} if dropped != 0 else {}
    report(as_json, value, f"Revoked {one_line(member.name)}. Nodes drop it as they hear of this.")
    if warning:
        advise(one_line(f"Warning: {warning}"))
    if (status := node.status()).pid is None and status.remote:
        advise("`meshnode sync` spreads the news at once.")
    elif status.pid is None:
        advise("This node is not running; `meshnode sync` or `meshnode up` spreads the news.")
    if tokens := [each.name for each in node.members() if each.expires_at]:
        advise(one_line(f"If it could read these tokens, revoke them too: {', '.join(tokens)}"))


def _dropped_writes(node: Node, revoked: str) -> tuple[int | None, str]:
    """Returns how many jobs' writes a revocation drops, or None if unknown, and a warning."""
    try:
        dropped = node.remote.dropped_writes(revoked)
    except MeshnodeError as error:
        return None, f"any jobs' writes that wait on the remote are dropped, uncounted: {error}"
    warning = (
        f"this drops {count(dropped, 'write')} that jobs left on the remote. To keep such writes,"
        " run `meshnode sync` before you revoke, unless the token was stolen."
    )
    return dropped, warning if dropped else ""


@click.command()
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
@json_option
def refound(yes: bool, as_json: bool) -> None:
    """Found a new mesh with all data, if every admin is lost.

    One member runs this and becomes the admin. The others then join it with --leave.
    """
    node = open_node()
    if not yes:
        try:
            is_sure = click.confirm("Leave this mesh, and found a new one with its data?", err=True)
        except click.Abort:
            advise("")
            is_sure = False
        if not is_sure:
            raise MeshnodeError("nothing was changed; answer y, or pass --yes")
    node.refound()
    founded = f"Founded mesh {node.mesh[:12]}, with {one_line(node.name)} as its admin."
    report(as_json, console.identity(node), founded)
    advise(
        "Run `meshnode up --detach` and `meshnode invite --admin` here. Each other member runs"
        " `meshnode join --leave TOKEN`. `meshnode members revoke NAME` drops those who are gone."
    )
