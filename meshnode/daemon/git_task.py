"""Imports git commits once they have been pushed, whether or not a hook reports the push."""

import logging
import os
from contextlib import suppress
from pathlib import Path

import trio
from trio import to_thread

from meshnode.base import git
from meshnode.base.text import count
from meshnode.memory.importers import git_history
from meshnode.node.api import Node
from meshnode.node.core import Core

POLL_SECONDS = 1.0

logger = logging.getLogger("meshnode")


class GitTask:
    """Watches the branches of the node's repository. It runs git only when one has moved."""

    def __init__(self, core: Core) -> None:
        self._core = core

    async def run(self) -> None:
        repository = await to_thread.run_sync(self._core.folder.repository)
        common = repository and await to_thread.run_sync(git.common_directory, repository)
        if not repository or not common:
            return
        seen = None
        while True:
            await trio.sleep(POLL_SECONDS)
            if (stamps := await to_thread.run_sync(_stamps, common)) != seen:
                await to_thread.run_sync(self._import, repository)
                seen = stamps

    def _import(self, repository: Path) -> None:
        if git_history.has_remote(git_history.locate(repository)):
            with Node(self._core.reopen()) as node:
                if added := node.memory.import_git(repository, pushed_only=True).added:
                    logger.info("imported %s from git", count(added, "pushed commit"))


def _stamps(common: Path) -> dict[str, int]:
    """When each folder of branches last changed. Git moves a branch by renaming a file there."""
    stamps = {}
    for top in ("refs/heads", "refs/remotes", "reftable"):
        for folder, _, _ in os.walk(common / top):
            with suppress(OSError):
                stamps[folder] = os.stat(folder).st_mtime_ns
    return stamps
