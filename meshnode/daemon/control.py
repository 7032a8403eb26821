"""Starts the daemon in the background, and stops it, from another process."""

import os
import subprocess
import sys
import time

from meshnode.base import system
from meshnode.errors import MeshnodeError
from meshnode.local.config import Config
from meshnode.local.folder import STOP, Folder

START_SECONDS = 60
STOP_SECONDS = 30

READY = "serving on "


def already_running(folder: Folder) -> MeshnodeError:
    return MeshnodeError(
        f"this node is already running (pid {folder.daemon_pid()}); `meshnode down` stops it"
    )


def detach(folder: Folder, config: Config) -> str:
    """Starts the daemon in the background, and returns its address once it serves."""
    # -P keeps the current folder, which may be anyone's repository, off the import path.
    daemon = subprocess.Popen(
        [sys.executable, "-P", "-m", "meshnode.daemon", folder.path],
        cwd=folder.path,
        env=os.environ | config.as_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        encoding="utf-8",
        **system.detached(),
    )
    assert daemon.stdout is not None
    with daemon.stdout as answers:
        has_answered = system.wait_for_input([answers.fileno()], START_SECONDS)
        answer = answers.readline().strip() if has_answered else ""
    if answer.startswith(READY):
        daemon.returncode = 0  # it is meant to outlive us, so there is nothing to warn about
        return answer.removeprefix(READY)
    daemon.kill()
    daemon.wait()
    raise MeshnodeError(
        answer or "the node did not start; run `meshnode up` in a terminal to see why"
    )


def stop(folder: Folder) -> bool:
    """Stops the daemon. Returns False if none was running.

    It asks through the doorbell, since a signal to a PID would hit another process if the daemon
    runs in a container.
    """
    if folder.daemon_pid() is None:
        return False
    deadline = time.monotonic() + STOP_SECONDS
    while (pid := folder.daemon_pid()) is not None:
        if time.monotonic() > deadline:
            raise MeshnodeError(f"the node did not stop in {STOP_SECONDS} s; end pid {pid} by hand")
        folder.ring(STOP)
        time.sleep(0.02)
    return True
