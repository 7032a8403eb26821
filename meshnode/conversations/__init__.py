"""Conversations that branch, compress and follow their users between machines.

model -> tree -> store -> chat -> api                turns, and the path that is selected
episodes -> retrieval -> working_memory -> prompts   what a model is sent
background -> ingestion, compression, enrichment     the work that follows a turn
"""

from typing import TYPE_CHECKING

from meshnode.base import lazy

if TYPE_CHECKING:
    from meshnode.conversations.api import Conversations
    from meshnode.conversations.chat import Chat
    from meshnode.conversations.entities import Entity
    from meshnode.conversations.episodes import Episode
    from meshnode.conversations.model import Alternative, Header, Summary
    from meshnode.conversations.prompts import WorkingMemory
    from meshnode.conversations.tree import Tree
else:
    __getattr__ = lazy.exports(
        __name__,
        {
            ".api": "Conversations",
            ".chat": "Chat",
            ".entities": "Entity",
            ".episodes": "Episode",
            ".model": "Alternative Header Summary",
            ".prompts": "WorkingMemory",
            ".tree": "Tree",
        },
    )

__all__ = [
    "Alternative",
    "Chat",
    "Conversations",
    "Entity",
    "Episode",
    "Header",
    "Summary",
    "Tree",
    "WorkingMemory",
]
