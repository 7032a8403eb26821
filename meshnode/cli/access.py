"""`meshnode token`: access to this node's HTTP API."""

import click

from meshnode import times
from meshnode.cli.console import DURATION, advise, json_option, open_node, report
from meshnode.users import DEFAULT_USER


@click.command()
@click.option("--user", metavar="NAME", default=DEFAULT_USER, show_default=True)
@click.option(
    "--scope",
    "scopes",
    metavar="SCOPE",
    multiple=True,
    help="As in memory:read, records or read. By default, all.",
)
@click.option("--expires", type=DURATION, default="30d", show_default=True)
@click.option("--void-all", is_flag=True, help="Instead, end every token made so far.")
@json_option
def token(user: str, scopes: tuple[str, ...], expires: int, void_all: bool, as_json: bool) -> None:
    """Print a bearer token for this node's HTTP API."""
    from meshnode.web import tokens

    node = open_node()
    if void_all:
        if scopes or user != DEFAULT_USER:
            raise click.UsageError("--void-all ends the tokens of every user and scope.")
        tokens.void_all(node)
        report(as_json, {"voided": True}, "")
        advise("Every token made so far is void.")
        return
    text = tokens.issue(node, user, scopes, expires)
    ends = times.to_datetime(node._log.clock() + expires)
    report(as_json, {"token": text, "expires": ends, "url": node.status().http}, text)
