"""The `completion` command."""

import click
from click.shell_completion import get_completion_class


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
    writer = get_completion_class(shell)
    assert writer is not None
    click.echo(writer(ctx.find_root().command, {}, "meshnode", "_MESHNODE_COMPLETE").source())
