"""The commands that take things back: forget, unforget and purge."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import click

from meshnode.base.text import count, one_line
from meshnode.cli.console import (
    NAME,
    advise,
    json_option,
    open_for_writing,
    report,
    table,
)
from meshnode.cli.maintenance import event_row
from meshnode.cli.write import describe_marked
from meshnode.errors import InputError, MeshnodeError, NotFoundError
from meshnode.feed.activity import Activity
from meshnode.node.api import Node
from meshnode.node.remote import HOST_KEEPS

_MAX_OTHERS = 20  # that are listed

_Command = Callable[..., None]


def _selection_options(command: _Command) -> _Command:
    for option in (
        json_option,
        click.option("--yes", "-y", is_flag=True, help="Do not ask first."),
        click.option("--dry-run", is_flag=True, help="Show what it would do, and do nothing."),
        click.option("--since", metavar="TIME", help="With --author: dated since then, as in 2h."),
        click.option("--author", metavar="MEMBER", help="What this member wrote, instead of ids."),
    ):
        command = option(command)
    return command


def _aim_options(command: _Command) -> _Command:
    for option in (
        click.option("--target", type=NAME, help="Only the relationships with this."),
        click.option("--relation", help="Only the relationships of this relation."),
        click.option("--kind", help="Only the entity of this kind."),
        click.argument("name", type=NAME, metavar="NAME|ID...", nargs=-1),
    ):
        command = option(command)
    return command


@click.command()
@_aim_options
@_selection_options
def forget(**options: Any) -> None:
    """Hide notes by their ids, or what is known about a name.

    With --author, it hides that member's notes, commits and test results.
    """
    _amend("forget", "Forgot", **options)
    if not options["as_json"] and not options["dry_run"]:
        advise("It is hidden, not erased. `meshnode purge ID` erases a text from every node.")


@click.command()
@_aim_options
@_selection_options
def unforget(**options: Any) -> None:
    """Undo a forget, by what was forgotten or by its own id.

    With --author, it brings back all of that member's that is hidden.
    """
    _amend("unforget", "Brought back", **options)


def _amend(
    action: str,
    done: str,
    name: Sequence[str],
    author: str | None,
    since: str | None,
    dry_run: bool,
    yes: bool,
    as_json: bool,
    **aim: Any,
) -> None:
    _check_usage(name, author, since)
    node = open_for_writing()
    amend = node.memory.forget_all if action == "forget" else node.memory.unforget_all
    events = _named(node, name) if author is None else node.select(action, author, since=since)
    names = name or [each.id for each in events]
    if author is not None or dry_run or len(name) > 1:
        amend(names, **aim, dry_run=True)
        _show(events)
    if author is not None and events and not (yes or dry_run):
        _confirm(f"{action.capitalize()} {count(len(events), 'event')}?", "changed")
    marked = amend(names, **aim, dry_run=dry_run)
    value = marked._asdict() | {"events": [each.id for each in events], "dry_run": dry_run}
    verb, is_by_id = f"Would {action}" if dry_run else done, len(events) == len(names)
    if is_by_id and not any(aim.values()):
        where = ", on this machine only" if events and marked.private else ""
        report(as_json, value, f"{verb} {count(len(events), 'event')}{where}.")
    else:
        report(as_json, value, describe_marked(verb, marked))


def _named(node: Node, names: Sequence[str]) -> list[Activity]:
    """The events of those names that are ids."""
    events = []
    for name in names:
        try:
            events.append(node.event(name))
        except (InputError, NotFoundError):
            continue
    return events


@click.command()
@click.argument("event_id", metavar="ID...", nargs=-1)
@_selection_options
def purge(
    event_id: Sequence[str],
    author: str | None,
    since: str | None,
    dry_run: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Erase the content of events from every node, for good.

    ID is what `learn` printed, or the first column of `meshnode log`. With --author, it takes that
    member's notes and other occurrences, record edits, episodes and mail; on their own node, the
    private occurrences too. It leaves membership, marks, settings, workflows, tools and
    conversations.
    """
    _check_usage(event_id, author, since)
    node = open_for_writing()
    if author is None:
        events = node.purge_all(event_id, dry_run=True)
    else:
        events = node.select("purge", author, since=since)
        advise("This takes notes and other occurrences, record edits, episodes and mail.")
    is_single, ids = len(event_id) == 1, [each.id for each in events]
    asks = not (yes or dry_run or all(each.purged for each in events))
    if asks or dry_run or not is_single:
        _show(events)
    what = ids[0][:12] if is_single else count(len(ids), "event")
    if asks:
        _confirm(f"Erase {'this' if is_single else what} for good?", "purged")
    value: dict[str, object] = (
        {"id": ids[0]} if is_single and not dry_run else {"ids": ids, "dry_run": dry_run}
    )
    others = node.quoting(ids)
    if others:
        value["still_in"] = [each.id for each in others]
    if dry_run or not ids:
        report(as_json, value, f"Would purge {what}." if dry_run else "Nothing to purge.")
        _tell_of(others)
        return
    node.purge_all(ids)
    is_private = all(each.private for each in events)
    where = "" if is_private else " Each other node does so when it next syncs."
    was = "Already purged" if all(each.purged for each in events) else "Purged"
    report(as_json, value, f"{was} {what}.{where}")
    _tell_of(others)
    if not is_private and (hosts := node.remote.hosts()):
        advise(one_line(f"It may have been pushed to {', '.join(hosts)} earlier. {HOST_KEEPS}"))
        if (remote := node.remote.status()) and remote.unsent:
            advise("The purge has not reached the remote yet; `meshnode sync` sends it at once.")
    advise("Backups and exports keep their copies. If it was a secret, change the secret.")


def _tell_of(others: Sequence[Activity]) -> None:
    if others:
        ids = " ".join(each.id[:12] for each in others[:_MAX_OTHERS])
        advise(f"Some of that text is also in {count(len(others), 'other event')}:")
        advise(table([event_row(each) for each in others[:_MAX_OTHERS]]))
        advise(f"To erase those too: meshnode purge {ids}")


def _check_usage(given: Sequence[str], author: str | None, since: str | None) -> None:
    if bool(given) == (author is not None):
        raise click.UsageError("Give either ids or --author.")
    if since is not None and author is None:
        raise click.UsageError("--since goes with --author.")


def _show(events: Sequence[Activity]) -> None:
    if events:
        advise(table([event_row(each) for each in events]))
    if len(events) > 1:
        kinds = Counter(each.kind for each in events).most_common()
        advise(one_line(f"In all: {', '.join(f'{number:,} {kind}' for kind, number in kinds)}."))


def _confirm(question: str, outcome: str) -> None:
    try:
        is_sure = click.confirm(question, err=True)
    except click.Abort:
        advise("")
        is_sure = False
    if not is_sure:
        raise MeshnodeError(f"nothing was {outcome}; answer y, or pass --yes")
