"""`meshnode search`, and its switch for search by meaning."""

import sys

import click

from meshnode.cli.console import advise, json_option, open_any_node, open_node, report


@click.command()
@click.argument("query", nargs=-1)
@click.option(
    "--limit", "-n", type=click.IntRange(min=1), default=10, help="How many hits to list."
)
@click.option(
    "--semantic",
    type=click.Choice(["on", "off"], case_sensitive=False),
    help="Whether this node searches by meaning too, from now on. `on` needs the `semantic` extra,"
    " and downloads a model of 24 MB from huggingface.co.",
)
@click.option("--model", metavar="FOLDER", help="With `--semantic on`: use this copy of the model.")
@json_option
def search(
    query: tuple[str, ...], limit: int, semantic: str | None, model: str | None, as_json: bool
) -> None:
    """Find notes, decisions, errors, commits and names, best first.

    Punctuation has no special meaning. Put `--` before a query that starts with a dash.
    """
    if model is not None and semantic != "on":
        raise click.UsageError("--model goes with --semantic on.")
    if semantic:
        _switch(semantic == "on", model)
    elif not query:
        raise click.UsageError("Missing argument 'QUERY...'.")
    if not query:
        report(as_json, {"semantic": semantic == "on"}, f"Search by meaning is {semantic}.")
        return
    hits = open_any_node().memory.search(" ".join(query), limit=limit)
    report(as_json, [hit.to_json() for hit in hits], "\n".join(map(str, hits)))
    if not hits and not as_json:
        advise("Nothing matches; try other words.")


def _switch(is_on: bool, model: str | None) -> None:
    memory = open_node().memory
    if is_on:
        memory.enable_semantic(model, _show_progress)
    else:
        memory.disable_semantic()


def _show_progress(done: int, total: int) -> None:
    if sys.stderr.isatty():
        click.echo(f"\rEmbedded {done:,} of {total:,} texts", err=True, nl=done == total)
