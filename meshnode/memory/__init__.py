"""Shared memory: occurrences become a knowledge graph, and the graph a context for an agent.

vocabulary                                  the words, and each type of occurrence
occurrences -> effects -> projection        what is written
graph -> weights -> gathering -> contexts   what is read
"""

from typing import TYPE_CHECKING

from meshnode.base import lazy
from meshnode.memory.api import Memory
from meshnode.memory.contexts import Context, Relationship
from meshnode.memory.intake import Ingested
from meshnode.memory.marks import Marked
from meshnode.memory.vocabulary import Section

if TYPE_CHECKING:
    from meshnode.memory.drawing import Drawing
    from meshnode.memory.hints import Hint
    from meshnode.memory.search.hits import Hit
else:
    __getattr__ = lazy.exports(
        __name__, {".drawing": "Drawing", ".hints": "Hint", ".search.hits": "Hit"}
    )

__all__ = [
    "Context",
    "Drawing",
    "Hint",
    "Hit",
    "Ingested",
    "Marked",
    "Memory",
    "Relationship",
    "Section",
]
