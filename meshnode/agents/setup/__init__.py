"""Connects an agent, or git, to a project. Every change is planned before the first is made."""

from pathlib import Path

from meshnode.agents.setup import configs, git_hooks
from meshnode.agents.setup.changes import Change, Receipts

__all__ = ["Change", "Receipts", "plan"]


def plan(target: str, project: Path, receipts: Receipts, *, remove: bool) -> list[Change]:
    """Returns the changes that connect `target` to the project or, with `remove`, disconnect it.

    It writes nothing, and raises InputError if any file cannot be merged.
    """
    if target == "git":
        return git_hooks.plan(project, receipts, remove=remove)
    return configs.plan(target, project, receipts, remove=remove)
