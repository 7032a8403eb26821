"""Every call that only POSIX has: file locks, named pipes, owners, processes, signals, terminals.

Hooks import this module, so whatever is slow to import loads in the function that needs it.
"""

import fcntl
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from meshnode.base.lean_typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from typing import NoReturn


def try_lock(descriptor: int, *, shared: bool = False, waits: bool = False) -> bool:
    """Locks an open file or folder until `unlock`, or until it is closed.

    Returns False if someone else has the lock, unless it `waits` for them.
    """
    kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    try:
        fcntl.flock(descriptor, kind if waits else kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def unlock(descriptor: int) -> None:
    """Releases the lock that `try_lock` took, if it took one."""
    fcntl.flock(descriptor, fcntl.LOCK_UN)


def open_folder(path: Path) -> int:
    """Returns a descriptor by which a folder can be locked."""
    return os.open(path, os.O_RDONLY)


def flush_folder(path: Path) -> None:
    """Makes the names in a folder durable, where the file system can."""
    with suppress(OSError):
        descriptor = open_folder(path)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def try_lock_bytes(descriptor: int) -> bool:
    """Locks a whole file in the way that SQLite does, and returns False if another process has.

    The lock ends when this process closes any descriptor of that file.
    """
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def create_named_pipe(path: Path) -> int:
    """Makes a private named pipe in place of what is at `path`, and returns its reading end.

    That end is also open for writing, so that a read waits for data and never meets EOF.
    """
    path.unlink(missing_ok=True)
    os.mkfifo(path, 0o600)
    return os.open(path, os.O_RDWR)


def write_to_named_pipe(path: Path, message: bytes) -> None:
    """Writes without waiting. Raises OSError if the pipe is missing, full or has no reader."""
    pipe = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
    try:
        os.write(pipe, message)
    finally:
        os.close(pipe)


def wait_for_input(descriptors: Collection[int], seconds: float) -> list[int]:
    """Returns those of the pipes and terminals that can be read, or none once time is up."""
    import select

    return select.select(list(descriptors), [], [], seconds)[0]


def write_all(descriptor: int, data: bytes) -> None:
    """Writes all of `data`, and waits for room even if the descriptor is set not to block."""
    import select

    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def is_own(path: Path) -> bool:
    """Returns whether a file belongs to the user that this process runs as."""
    return path.stat().st_uid == os.geteuid()


def copy_permissions(source: os.stat_result, path: Path) -> None:
    """Gives `path` the mode of another file, and its owner and group if this process may."""
    with suppress(PermissionError):
        os.chown(path, source.st_uid, source.st_gid)
    path.chmod(source.st_mode)


def host_name() -> str:
    """Returns this machine's name without its domain."""
    return os.uname().nodename.partition(".")[0]


def user_id() -> int:
    return os.getuid()


def is_macos() -> bool:
    return os.uname().sysname == "Darwin"


def detached() -> dict[str, Any]:
    """Returns the options of `Popen` that part a child from our terminal and process group."""
    return {"start_new_session": True}


def inheriting(descriptor: int) -> dict[str, Any]:
    """Returns the options of `Popen` that leave a file open in the child, with its lock."""
    return {"pass_fds": [descriptor]}


def end_process_group(leader: int, *, by_force: bool) -> None:
    """Ends a child that was started `detached`, and its children, if any of them still runs."""
    import signal

    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL if by_force else signal.SIGTERM)


def run_forked(action: Callable[[], str], patience: float, limit: int) -> str | None:
    """Runs `action` in a detached copy of this process, and returns its text.

    After `patience` seconds it returns None, and the copy goes on. That is ended, with its
    children, after `limit` seconds. It keeps none of our files open, so no one waits for it.
    """
    import signal

    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            os.setsid()
            for standard in range(3):
                os.dup2(os.open(os.devnull, os.O_RDWR), standard)
            os.closerange(3, writer)
            os.closerange(writer + 1, 1 << 12)
            interrupt_after(limit, lambda *_: os.killpg(0, signal.SIGKILL))
            os.write(writer, action().encode(errors="replace")[:4096])
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        if not wait_for_input([reader], patience):
            return None
        os.waitpid(child, 0)
        return pipe.read().decode(errors="replace")


def exit_as(status: int) -> "NoReturn":
    """Ends this process as a child ended: with its status or, if that is negative, its signal."""
    import resource
    import signal

    if status < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # ours would replace the child's dump
        with suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    raise SystemExit(status if status >= 0 else 128 - status)


def interrupt_after(seconds: int, handler: Callable[..., object]) -> None:
    """Has the main thread call `handler` after `seconds`, even if it is waiting for input."""
    import _signal  # type: ignore[import-not-found]  # `signal` without its enums

    _signal.signal(_signal.SIGALRM, handler)
    _signal.alarm(seconds)


def shutdown_signals() -> list[int]:
    """Returns the signals that ask a daemon to stop. Under nohup, a hang-up is not one of them."""
    import signal

    if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        return [signal.SIGTERM, signal.SIGINT]
    return [signal.SIGTERM, signal.SIGINT, signal.SIGHUP]


def on_first_stop_signal(loop: Any, handler: Callable[[], object]) -> None:
    """Has an asyncio loop call `handler` at SIGINT or SIGTERM. A second one ends the process."""
    import signal

    def handle() -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)
        handler()

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, handle)


def has_stop_signal(numbers: Collection[int]) -> bool:
    """Returns whether one of these signals stops a process from outside, as no crash does."""
    from signal import SIGHUP, SIGINT, SIGKILL, SIGPIPE, SIGQUIT, SIGTERM

    return not {SIGHUP, SIGINT, SIGKILL, SIGPIPE, SIGQUIT, SIGTERM}.isdisjoint(numbers)


@contextmanager
def forwarding_signals(children: Collection[Any]) -> Iterator[list[int]]:
    """Passes the signals that users send on to each `Popen` in `children`, and yields their list.

    A signal that is ignored, as under nohup, stays ignored for the children.
    """
    import signal

    typed = (signal.SIGINT, signal.SIGQUIT)
    received: list[int] = []

    def forward(number: int, frame: object) -> None:
        received.append(number)
        if not (number in typed and _is_in_foreground()):  # a terminal tells the children itself
            for child in children:
                child.send_signal(number)

    forwarded = (*typed, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
    heeded = [number for number in forwarded if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, forward) for number in heeded}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _is_in_foreground() -> bool:
    for descriptor in (0, 1, 2):
        with suppress(OSError):
            return os.tcgetpgrp(descriptor) == os.getpgrp()
    return False


def open_terminal_like(terminal: int) -> tuple[int, int]:
    """Returns the reading and writing ends of a raw pseudo-terminal of the size of `terminal`."""
    import termios
    import tty

    reader, writer = os.openpty()
    tty.setraw(writer)
    termios.tcsetwinsize(writer, termios.tcgetwinsize(terminal))
    return reader, writer


def lock_holders(*paths: Path) -> list[tuple[int, str, bool]]:
    """Returns the other processes that have an exclusive lock on one of these, if Linux tells.

    Each comes as its id, its command line, and whether it is stopped.
    """
    holders = []
    with suppress(OSError):
        inodes = {str(path.stat().st_ino) for path in paths if path.exists()}
        locks = [line.split() for line in Path("/proc/locks").read_text().splitlines()]
        pids = {
            int(pid)
            for *_, mode, pid, file, _, _ in locks
            if mode == "WRITE" and file.rpartition(":")[2] in inodes
        }
        for pid in sorted(pids - {os.getpid()}):
            words = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
            state = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0]
            holders.append((pid, os.fsdecode(b" ".join(words).strip()), state in b"Tt"))
    return holders
