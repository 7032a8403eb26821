"""The process that `up --detach` starts. Its one line of output says that it serves, or why not."""

import os
import sys

from meshnode.base.text import one_line
from meshnode.daemon import service
from meshnode.daemon.control import READY
from meshnode.errors import MeshnodeError
from meshnode.local import config
from meshnode.local.folder import Folder

# What a plugin prints must not be taken for the answer.
_PARENT = os.dup(sys.stdout.fileno())
os.dup2(sys.stderr.fileno(), sys.stdout.fileno())


def _answer(line: str) -> None:
    os.write(_PARENT, one_line(line).encode() + b"\n")


try:
    folder = Folder.find(sys.argv[1])
    settings = config.load(folder.config)
    service.run(folder, settings, to_stderr=False, on_ready=lambda at: _answer(f"{READY}{at}"))
except (MeshnodeError, OSError) as error:
    _answer(str(error))
    sys.exit(1)
