"""`meshnode token` and `meshnode open`: access to this node's HTTP API and its dashboard."""

from datetime import timedelta

import click

from meshnode.cli.console import DURATION, advise, json_option, open_node, report
from meshnode.errors import MeshnodeError
from meshnode.team.users import DEFAULT_USER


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
    node = open_node()
    if void_all:
        if scopes or user != DEFAULT_USER:
            raise click.UsageError("--void-all ends the tokens of every user and scope.")
        node.tokens.void_all()
        report(as_json, {"voided": True}, "")
        advise("Every token made so far is void.")
        return
    lifetime = timedelta(microseconds=expires)
    text, ends = (
        node.tokens.issue(user, scopes=scopes or None, expires=lifetime),
        node.now() + lifetime,
    )
    report(as_json, {"token": text, "expires": ends, "url": node.status().http}, text)


@click.command()
@click.option("--user", metavar="NAME", default=DEFAULT_USER, show_default=True)
@click.option("--print", "--no-browser", "only_print", is_flag=True, help="Print the link instead.")
@json_option
def open(user: str, only_print: bool, as_json: bool) -> None:
    """Open the dashboard in a browser, signed in."""
    import webbrowser

    from meshnode.local.api_tokens import CODE_LIFETIME

    node = open_node()
    status = node.status()
    if status.pid is None:
        raise MeshnodeError("the daemon is not running; start it with `meshnode up --detach`")
    if status.http is None:
        raise MeshnodeError(
            "the daemon serves no HTTP; run `meshnode down`, and then"
            " `meshnode up --detach --http 127.0.0.1:7619`"
        )
    link = f"{status.http}/#code={node.tokens.sign_in_code(user)}"
    if not (only_print or as_json) and webbrowser.open(link):
        advise(f"Opened {status.http} in your browser.")
        return
    report(as_json, {"url": link, "expires": node.now() + CODE_LIFETIME}, link)
    advise("Open this link in a browser within two minutes. It works once.")
