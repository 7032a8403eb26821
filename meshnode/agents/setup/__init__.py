"""Connects an agent, or git, to a project. Every change is planned before the first is made."""

from pathlib import Path

from meshnode.agents.setup import configs, git_hooks
from meshnode.agents.setup.changes import Change, Receipts
from meshnode.agents.setup.configs import committed

__all__ = ["Change", "Receipts", "committed", "next_steps", "plan"]


def plan(target: str, project: Path, receipts: Receipts, *, remove: bool) -> list[Change]:
    """Returns the changes that connect `target` to the project or, with `remove`, disconnect it.

    It writes nothing, and raises InputError if any file cannot be merged.
    """
    if target == "git":
        return git_hooks.plan(project, receipts, remove=remove)
    return configs.plan(target, project, receipts, remove=remove)


def next_steps(target: str, project: Path) -> list[str]:
    """Returns what the user should do or know, once `target` is connected."""
    if target == "git":
        return ["Each commit now reaches the memory: once it is pushed, if there is a remote."]
    return configs.next_steps(target, project)
