"""`meshnode run`, which records how a command ends."""

import os
from contextlib import closing, suppress
from typing import TYPE_CHECKING

import click

from meshnode.base import system
from meshnode.base.text import one_line
from meshnode.cli.console import advise, open_any_node
from meshnode.cli.write import notices, since_option

if TYPE_CHECKING:
    from meshnode.cli.passthrough import Ending

# As in a shell.
_CANNOT_RUN = 126
_NOT_FOUND = 127


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--task", metavar="NAME", help="What to call it; by default, COMMAND itself.")
@since_option
@click.argument("command", metavar="-- COMMAND...", nargs=-1, required=True)
def run(task: str | None, since: str | None, command: tuple[str, ...]) -> None:
    """Run a command, and record whether it passed.

    Its input, output and exit status pass through unchanged, even if nothing can be recorded. A
    failure puts a caution on the changed files, and a pass weakens the task's cautions.

    \b
    meshnode run --task tests -- pytest -q
    """
    from meshnode.cli import passthrough

    environment = dict(os.environ)
    if environment.get("GRPC_VERBOSITY") == "NONE":  # `main` has set it for our own sake
        del environment["GRPC_VERBOSITY"]
    try:
        ending = passthrough.run(command, environment)
    except OSError as error:
        _say(f"cannot run {command[0]}: {error.strerror}")
        system.exit_as(_NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_RUN)
    if not ending.was_stopped:
        _record(task or " ".join(command), since, ending)
    system.exit_as(ending.status)


def _record(task: str, since: str | None, ending: "Ending") -> None:
    try:
        # A signal would end us before click closes the node.
        with closing(click.get_current_context()):
            result = open_any_node().memory.record_run(
                task, passed=ending.status == 0, output=ending.output, since=since
            )
    except (Exception, KeyboardInterrupt) as error:  # nothing may change the command's status
        _say(f"the result is not recorded: {str(error) or type(error).__name__}")
    else:
        for notice in notices(result):
            _say(notice)


def _say(text: str) -> None:
    with suppress(OSError):
        advise(f"meshnode: {one_line(text)}")
