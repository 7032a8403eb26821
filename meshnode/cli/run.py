"""`meshnode run`, which records how a command ends.

The command runs as if we were not in between, and the end of what it prints is kept.
"""

import os
import re
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

import click

from meshnode.base import system
from meshnode.base.text import one_line
from meshnode.cli.console import advise, open_any_node
from meshnode.cli.write import notices, since_option

# As in a shell.
_CANNOT_RUN = 126
_NOT_FOUND = 127

_KEPT_BYTES = 1 << 20
_READ_BYTES = 1 << 16
_LAST_READS = 256  # more than a pipe or a terminal holds
_POLL_SECONDS = 0.05


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--task", metavar="NAME", help="What to call it; by default, COMMAND itself.")
@since_option
@click.argument("command", metavar="-- COMMAND...", nargs=-1, required=True)
def run(task: str | None, since: str | None, command: tuple[str, ...]) -> None:
    """Run a command, and record whether it passed.

    Its input, output and exit status pass through unchanged, even if nothing can be recorded. A
    failure puts a caution on the changed files that it points to, until those tests pass.

    \b
    meshnode run --task tests -- pytest -q
    """

    environment = dict(os.environ)
    if environment.get("GRPC_VERBOSITY") == "NONE":  # `main` has set it for our own sake
        del environment["GRPC_VERBOSITY"]
    try:
        ending = _pass_through(command, environment)
    except OSError as error:
        _say(f"cannot run {command[0]}: {error.strerror}")
        system.exit_as(_NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_RUN)
    if not ending.was_stopped:
        _record(task or _task_name(command), _command_line(command), since, ending)
    system.exit_as(ending.status)


def _task_name(command: Sequence[str]) -> str:
    """The command as one line. A secret with a space in it is quoted, so that all is masked."""
    from meshnode.base.secrets import mask

    words: list[str] = []
    for word in command:
        quoted = re.sub(r"(?s)^((?:[\w.-]+=|-p)?)(.*)", r'\1"\2"', word, count=1)
        is_secret = " " in word and re.search(
            r'"(\S*:)?\[masked \w+\]"$', mask(" ".join([*words[-16:], quoted]))[0]
        )
        words.append(quoted if is_secret else word)
    return " ".join(words)


def _command_line(command: Sequence[str]) -> str:
    """The command as a shell would read it. One that holds a secret is given as its task's name."""
    from meshnode.base.secrets import mask

    name = _task_name(command)
    return name if mask(name)[1] else shlex.join(command)


def _record(task: str, command: str, since: str | None, ending: "_Ending") -> None:
    try:
        # A signal would end us before click closes the node.
        with closing(click.get_current_context()):
            result = open_any_node().memory.record_run(
                task, passed=ending.status == 0, output=ending.output, since=since, command=command
            )
    except (Exception, KeyboardInterrupt) as error:  # nothing may change the command's status
        _say(f"the result is not recorded: {str(error) or type(error).__name__}")
    else:
        for notice in notices(result):
            _say(notice)


def _say(text: str) -> None:
    with suppress(OSError):
        advise(f"meshnode: {one_line(text)}")


@dataclass(frozen=True, slots=True)
class _Ending:
    """How a command ended."""

    status: int  # negative for a signal
    output: str  # the end of what it printed
    was_stopped: bool  # from outside, so the status says nothing about the code


def _pass_through(command: Sequence[str], environment: Mapping[str, str]) -> _Ending:
    """Runs a command to its end. Raises OSError if it cannot be started."""
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass  # that stream was closed, and a channel must not take its number
    os.close(spare)
    # Two streams with one destination share a channel, which keeps their order.
    channels = {fd: _channel(fd) for fd in ((1,) if os.path.sameopenfile(1, 2) else (1, 2))}
    stdout, stderr = channels[1][1], channels[max(channels)][1]
    children: list[subprocess.Popen[bytes]] = []
    with system.forwarding_signals(children) as received:
        try:
            child = subprocess.Popen(
                command, stdout=stdout, stderr=stderr, env=environment, close_fds=False
            )
        finally:
            for _, writer in channels.values():
                os.close(writer)
        children.append(child)
        for number in list(received):  # these came while it started
            child.send_signal(number)
        output = _relay(child, {reader: fd for fd, (reader, _) in channels.items()})
        status = child.wait()
    # A shell reports its child's signal as 128 and the number.
    return _Ending(status, output, system.has_stop_signal({*received, -status, status - 128}))


def _channel(destination: int) -> tuple[int, int]:
    """Returns the reading and writing ends of a pipe for the command's output.

    It is a terminal if the destination is one, so that the command keeps its colours.
    """
    return system.open_terminal_like(destination) if os.isatty(destination) else os.pipe()


def _relay(child: subprocess.Popen[bytes], destinations: dict[int, int]) -> str:
    """Copies the command's output to its destinations until it ends, and returns the last of it."""
    kept = {reader: bytearray() for reader in destinations}
    last_reads = _LAST_READS
    while destinations and last_reads:
        has_ended = child.poll() is not None
        ready = system.wait_for_input(destinations, 0 if has_ended else _POLL_SECONDS)
        if has_ended:
            last_reads = last_reads - 1 if ready else 0
        for reader in ready:
            if not _copy(reader, destinations[reader], kept[reader]):
                os.close(reader)
                del destinations[reader]
    for reader, destination in destinations.items():
        # The command has left something running, which must neither hold us up nor lose its output.
        with suppress(OSError):
            subprocess.Popen(["cat"], stdin=reader, stdout=destination, stderr=subprocess.DEVNULL)
    # A line that has lost its start may have lost what marks it as a secret.
    tails = (k.partition(b"\n")[2] if len(k) == _KEPT_BYTES else k for k in kept.values())
    return b"\n".join(tails).decode(errors="replace")


def _copy(reader: int, destination: int, kept: bytearray) -> bool:
    """Copies one read's worth, and returns False once either end has closed.

    Closing `reader` then tells the command so.
    """
    try:
        data = os.read(reader, _READ_BYTES)
        kept += data
        del kept[:-_KEPT_BYTES]
        system.write_all(destination, data)
    except OSError:
        return False
    return bool(data)
