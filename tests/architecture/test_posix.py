"""A port to another system should have one module to rewrite: `base/system.py`."""

import ast
import re
from pathlib import Path

import pytest

import meshnode

MODULES = r"fcntl|grp|posix|pty|pwd|readline|resource|select|syslog|termios|tty"
OS_NAMES = (
    r"fork\w*|killpg|mkfifo|mknod|uname|nice|openpty|login_tty|ttyname|ctermid|chroot|lockf|sync"
    r"|[fl]?chown|[fl]chmod|fchdir|fdatasync|f?statvfs|f?pathconf|sysconf|pipe2|sendfile|readv|writev"
    r"|[gs]et(e|re|res)?[ug]id|[gs]et(pgid|pgrp|sid|groups|priority|loadavg)|tc[gs]etpgrp"
    r"|[gs]et_blocking|p(read|write)v?|wait(3|4|id)|posix_\w+|sched_\w+|register_at_fork"
    r"|W[A-Z]{5,}|O_(NONBLOCK|NOFOLLOW|DIRECTORY|CLOEXEC|NOCTTY|D?SYNC|PATH|TMPFILE)"
)
SIGNAL_NAMES = r"SIG(?!(INT|TERM|ABRT|FPE|ILL|SEGV)$)[A-Z0-9]+|alarm|pause|[gs]etitimer"
SIGNAL_NAMES += r"|pthread_\w+|sig\w*wait\w*"
POSIX_ONLY = re.compile(
    rf"({MODULES})(\..*)?|os\.({OS_NAMES})|signal\.({SIGNAL_NAMES})|socket\.AF_UNIX|shutil\.chown"
    r"|.*\.(st_[ug]id|(add|remove)_signal_handler)"
    r"|(start_new_session|preexec_fn|process_group|pass_fds|\w*dir_fd)="
)


def posix_only_names(source):
    names = set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import():
                names |= {each.name for each in node.names}
            case ast.ImportFrom():
                names |= {f"{node.module}.{each.name}" for each in node.names}
            case ast.Attribute(value=ast.Name("os" | "signal" | "socket" | "shutil" as module)):
                names.add(f"{module}.{node.attr}")
            case ast.Attribute():
                names.add(f".{node.attr}")
            case ast.keyword():
                names.add(f"{node.arg}=")
    return set(filter(POSIX_ONLY.fullmatch, names))


def test_one_module_has_all_that_only_posix_offers():
    sources = Path(meshnode.__file__).parent.rglob("*.py")
    found = {path: posix_only_names(path.read_text()) for path in sources}
    assert [path.name for path, names in found.items() if names] == ["system.py"], {
        str(path): names for path, names in found.items() if names and path.name != "system.py"
    }


@pytest.mark.parametrize(
    "source",
    [
        "import fcntl",
        "def late():\n    from termios import tcgetattr",
        "from os import mkfifo",
        "os.geteuid()",
        "os.open(path, os.O_NONBLOCK)",
        "signal.SIGHUP",
        "path.stat().st_uid",
        "loop.add_signal_handler(2, stop)",
        "Popen(command, start_new_session=True)",
    ],
)
def test_a_posix_only_name_is_noticed(source):
    assert posix_only_names(source)


def test_portable_names_pass():
    assert not posix_only_names("signal.signal(signal.SIGTERM, signal.SIG_DFL); os.W_OK; os.fsync")
