"""Shared memory: occurrences become a knowledge graph, and the graph a context for an agent.

vocabulary                                   the words, and each type of occurrence
writer -> occurrences -> (the log)           how a note or a result is stored; `importers/` feed it
(the log) -> projection                      how it becomes the graph's tables
graph -> weights -> query/, search/          what is read
"""

from typing import TYPE_CHECKING

from meshnode.base import lazy

if TYPE_CHECKING:
    from meshnode.memory.api import Memory
    from meshnode.memory.contexts import Context, Relationship
    from meshnode.memory.marks import Marked
    from meshnode.memory.note_results import Note, SavedNote
    from meshnode.memory.outcomes import Unresolved
    from meshnode.memory.query.diagram import Drawing
    from meshnode.memory.query.hints import Hint
    from meshnode.memory.search.locations import Location, PastCommit
    from meshnode.memory.search.matches import Hit
    from meshnode.memory.vocabulary import Section
    from meshnode.memory.writer import Ingested
else:
    __getattr__ = lazy.exports(
        __name__,
        {
            ".api": "Memory",
            ".contexts": "Context Relationship",
            ".marks": "Marked",
            ".vocabulary": "Section",
            ".writer": "Ingested",
            ".search.locations": "Location PastCommit",
            ".note_results": "Note SavedNote",
            ".outcomes": "Unresolved",
            ".query.diagram": "Drawing",
            ".query.hints": "Hint",
            ".search.matches": "Hit",
        },
    )

__all__ = [
    "Context",
    "Drawing",
    "Hint",
    "Hit",
    "Ingested",
    "Location",
    "Marked",
    "Memory",
    "Note",
    "PastCommit",
    "Relationship",
    "SavedNote",
    "Section",
    "Unresolved",
]
