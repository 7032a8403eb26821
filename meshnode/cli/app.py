"""The `meshnode` command: its list of subcommands, each loaded when it is used, and its errors."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import click

from meshnode.base.text import one_line
from meshnode.errors import MeshnodeError

# Heading -> command -> the module that has it, in the order of `--help`.
_COMMANDS = {
    "Every day": {
        "context": "query",
        "search": "query",
        "learn": "notes",
        "decide": "notes",
        "notes": "notes",
        "confirm": "notes",
        "who": "presence",
        "claim": "presence",
        "release": "presence",
        "status": "mesh",
        "chat": "chat",
        "open": "access",
    },
    "Start and share": dict.fromkeys(("up", "down", "init"), "daemon")
    | dict.fromkeys(("invite", "join", "sync", "peers", "members", "refound"), "mesh")
    | {"remote": "remote"}
    | {"demo": "demo"},
    "Connect": {
        "setup": "agents",
        "mcp": "agents",
        "hook": "query",
        "run": "run",
        "token": "access",
        "completion": "app",
    },
    "Memory": dict.fromkeys(("briefing", "hint", "recall", "locate", "related", "graph"), "query")
    | dict.fromkeys(("ingest", "import-git", "pin", "unpin", "weaken"), "write")
    | dict.fromkeys(("forget", "unforget", "purge"), "removal"),
    "Work": {
        "record": "records",
        "workflow": "workflows",
        "mail": "mail",
        "ops": "ops",
        "beats": "beats",
    },
    "Look after": dict.fromkeys(
        ("log", "export", "config", "doctor", "verify", "backup", "restore"), "maintenance"
    ),
}
_MODULES = {name: module for group in _COMMANDS.values() for name, module in group.items()}

_EXAMPLES = """\b
Examples:
  meshnode up --detach && meshnode invite
  meshnode setup claude
  meshnode learn "The cache must stay bounded" --subject src/auth.py
  meshnode context src/auth.py
"""


class _App(click.Group):
    """The root command. It imports a subcommand's module only when that is needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = import_module(f"meshnode.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _MODULES))
        for heading, names in _COMMANDS.items():
            commands = {name: self.get_command(ctx, name) for name in names}
            with formatter.section(heading):
                formatter.write_dl(
                    [(n.ljust(width), c.get_short_help_str(66)) for n, c in commands.items() if c]
                )

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _MODULES and not ctx.resilient_parsing:
            from difflib import get_close_matches

            for name in get_close_matches(args[0].lower(), _MODULES, n=1, cutoff=0.7):
                ctx.fail(f"No such command {args[0]!r}. Did you mean {name!r}?")
        return super().resolve_command(ctx, args)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _one_line_errors(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with _one_line_errors(ctx):
            return super().invoke(ctx)


@contextmanager
def _one_line_errors(ctx: click.Context) -> Iterator[None]:
    """Turns each expected error into one line on stderr and an exit status."""
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        command = (error.ctx or ctx).command_path
        raise _Misuse(f"{one_line(error.format_message())} See `{command} --help`.") from None
    except MeshnodeError as error:
        raise _failure(str(error)) from None
    except BrokenPipeError:
        raise  # click ends quietly when a pager or `head` has read enough
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        raise _failure(f"{where}{error.strerror or error}") from None


def _failure(message: str) -> click.ClickException:
    """Returns the error to print. A bare "Read-only file system" gains the likely way out."""
    from meshnode.cli.console import addressed

    if os.strerror(errno.EROFS) in message and "sandbox" not in message.rpartition("/")[2]:
        message += "; in an agent's sandbox, run the command outside it"
    return click.ClickException(one_line(addressed(message)))


class _Misuse(click.ClickException):
    exit_code = 2


@click.group(cls=_App, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--dir",
    "folder",
    metavar="DIR",
    help="The node's folder (or MESHNODE_DIR). By default, this repository's.",
)
@click.option("--personal", is_flag=True, help="Use your own node, whose notes show everywhere.")
@click.version_option(package_name="meshnode", message="meshnode %(version)s")
@click.pass_context
def app(ctx: click.Context, folder: str | None, personal: bool) -> None:
    """Shared memory and durable work for a team's coding agents, peer to peer."""
    if folder == "":  # a script's unset variable, which must not pick some other node
        ctx.fail("--dir is empty; name a folder.")
    if folder and personal:
        ctx.fail("Give --dir or --personal, not both.")
    if os.environ.get("NO_COLOR"):
        ctx.color = False


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"], case_sensitive=False))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print the script that completes commands in a shell.

    \b
    bash, in ~/.bashrc:   eval "$(meshnode completion bash)"
    zsh, in ~/.zshrc:     eval "$(meshnode completion zsh)"
    fish, in config.fish: meshnode completion fish | source
    """
    from click.shell_completion import get_completion_class

    writer = get_completion_class(shell)
    assert writer is not None
    click.echo(writer(ctx.find_root().command, {}, "meshnode", "_MESHNODE_COMPLETE").source())
