"""The `hint` command and tool: the memory of some files, and who else is at work on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from meshnode.node.api import Node

if TYPE_CHECKING:
    from meshnode.memory.query.hints import Hint


def as_text(node: object, hint: "Hint", names: Sequence[str], agent: str = "") -> str:
    """Returns others' claims and edits of the files, and then the hint."""
    lines = _others(node, names, agent)
    others = "\n".join(["Others at work", *lines]) if lines else ""
    return "\n\n".join(filter(None, [others, str(hint)]))


def as_json(node: object, hint: "Hint") -> list[dict[str, Any]]:
    """Returns the hint's topics. One on which others are at work has their lines as `others`."""
    topics = hint.to_json()
    for topic, value in zip(hint.topics, topics, strict=True):
        if lines := _others(node, [topic.heading], ""):
            value["others"] = [each.removeprefix("- ") for each in lines]
    return topics


def _others(node: object, names: Sequence[str], agent: str) -> list[str]:
    """Returns no lines unless it is a `Node`: an ephemeral one takes no part in presence."""
    return node.presence.others_at_work(*names, agent=agent) if isinstance(node, Node) else []
