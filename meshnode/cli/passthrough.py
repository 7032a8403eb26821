"""Runs a command as if we were not in between, and keeps the end of what it prints."""

import os
import resource
import select
import signal
import subprocess
import termios
import tty
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NoReturn

_KEPT_BYTES = 1 << 20
_READ_BYTES = 1 << 16
_LAST_READS = 256  # more than a pipe or a terminal holds
_POLL_SECONDS = 0.05

_TYPED = (signal.SIGINT, signal.SIGQUIT)
_STOPS = (*_TYPED, signal.SIGTERM, signal.SIGHUP)
_FORWARDED = (*_STOPS, signal.SIGUSR1, signal.SIGUSR2)


@dataclass(frozen=True, slots=True)
class Ending:
    status: int  # negative for a signal
    output: str
    was_stopped: bool  # from outside, so the status says nothing about the code


def run(command: Sequence[str], environment: Mapping[str, str]) -> Ending:
    """Raises OSError if the command cannot be started."""
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass  # that stream was closed, and a channel must not take its number
    os.close(spare)
    # Two streams with one destination share a channel, which keeps their order.
    channels = {fd: _channel(fd) for fd in ((1,) if os.path.sameopenfile(1, 2) else (1, 2))}
    stdout, stderr = channels[1][1], channels[max(channels)][1]
    children: list[subprocess.Popen[bytes]] = []
    with _forwarding(children) as received:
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
    signals = {*received, -status, status - 128}
    return Ending(status, output, not signals.isdisjoint((*_STOPS, signal.SIGKILL, signal.SIGPIPE)))


def end_as(status: int) -> NoReturn:
    """Ends this process as the command ended: with its status, or by its signal."""
    if status < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # ours would replace the command's dump
        with suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    raise SystemExit(status if status >= 0 else 128 - status)


def _channel(destination: int) -> tuple[int, int]:
    """A terminal where the destination is one, so that the command keeps its colours."""
    if not os.isatty(destination):
        return os.pipe()
    reader, writer = os.openpty()
    tty.setraw(writer)
    termios.tcsetwinsize(writer, termios.tcgetwinsize(destination))
    return reader, writer


@contextmanager
def _forwarding(children: Sequence[subprocess.Popen[bytes]]) -> Iterator[list[int]]:
    received: list[int] = []

    def forward(number: int, frame: object) -> None:
        received.append(number)
        if not (number in _TYPED and _is_in_foreground()):  # a terminal tells the command itself
            for child in children:
                child.send_signal(number)

    # What is ignored, as under nohup, stays ignored for the command.
    heeded = [number for number in _FORWARDED if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, forward) for number in heeded}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _is_in_foreground() -> bool:
    for fd in (0, 1, 2):
        with suppress(OSError):
            return os.tcgetpgrp(fd) == os.getpgrp()
    return False


def _relay(child: subprocess.Popen[bytes], destinations: dict[int, int]) -> str:
    kept = {reader: bytearray() for reader in destinations}
    last_reads = _LAST_READS
    while destinations and last_reads:
        has_ended = child.poll() is not None
        ready, _, _ = select.select(list(destinations), [], [], 0 if has_ended else _POLL_SECONDS)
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
    """False once either end has closed. Closing `reader` then tells the command so."""
    try:
        data = os.read(reader, _READ_BYTES)
        kept += data
        del kept[:-_KEPT_BYTES]
        rest = data
        while rest:
            try:
                rest = rest[os.write(destination, rest) :]
            except BlockingIOError:
                select.select([], [destination], [])
    except OSError:
        return False
    return bool(data)
