"""Shared memory: occurrences become a knowledge graph, and the graph a context for an agent.

occurrences -> effects -> projection        what is written
graph -> weights -> gathering -> contexts   what is read
"""

from meshnode.memory.api import Memory
from meshnode.memory.contexts import Context, Relationship
from meshnode.memory.intake import Ingested
from meshnode.memory.marks import Marked

__all__ = ["Context", "Ingested", "Marked", "Memory", "Relationship"]
