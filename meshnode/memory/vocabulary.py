"""The fixed words of the knowledge graph.

The projection stores a member by its place in its enum, so a new member goes at the end.
"""

from contextlib import suppress
from enum import IntEnum, StrEnum, auto
from typing import TypeVar

from meshnode.errors import InputError
from meshnode.text import describe

_Word = TypeVar("_Word", bound=StrEnum)


class OccurrenceType(StrEnum):
    COMMIT = "vcs.commit"
    CI_FAILED = "ci.run.failed"
    CI_PASSED = "ci.run.passed"
    LEARNING = "context.learning"
    DECISION = "context.decision"
    APPROACH_ABANDONED = "agent.approach_abandoned"
    TOOL_ERROR = "agent.tool_error"
    FILE_EDIT = "agent.file_edit"
    FILE_READ = "agent.file_read"
    SUMMARY = "agent.summary"


LOCAL_TYPES = frozenset(
    {OccurrenceType.TOOL_ERROR, OccurrenceType.FILE_EDIT, OccurrenceType.FILE_READ}
)


class Kind(StrEnum):
    FILE = auto()
    MODULE = auto()
    PATTERN = auto()
    DECISION = auto()
    ERROR = auto()
    CONCEPT = auto()


class Relation(StrEnum):
    BREAKS = auto()
    CAUSED_BY = auto()
    TRIGGERS = auto()
    LEARNED = auto()
    TRIED_FAILED = auto()
    DECIDED = auto()
    DEPENDS_ON = auto()
    PART_OF = auto()
    DEPLOYED_TO = auto()
    OFTEN_CHANGES_WITH = auto()
    EDITED_WITH = auto()


SYMMETRIC = frozenset({Relation.OFTEN_CHANGES_WITH, Relation.EDITED_WITH})
RELATIONS = tuple(Relation)
RELATION_CODES = {relation: code for code, relation in enumerate(Relation)}


class Section(IntEnum):
    """The parts of a context, most urgent first."""

    CAUTION = 0
    KNOWLEDGE = 1
    STRUCTURE = 2


class Pace(IntEnum):
    """How fast an observation fades. The length of each pace's step is a setting."""

    CI = 0
    AGENT = 1  # tool errors, edits and reads
    CAUTION = 2  # a caution that someone wrote down
    LEARNED = 3
    DECIDED = 4
    STRUCTURE = 5  # structure that someone wrote down
    COMMITS = 6


# The paces of cautions and knowledge, as against structure.
NOTE_PACES = (Pace.CI, Pace.AGENT, Pace.CAUTION, Pace.LEARNED, Pace.DECIDED)

# Each relation's section, and its pace when someone writes it down.
_MEANINGS = {
    Relation.BREAKS: (Section.CAUTION, Pace.CAUTION),
    Relation.CAUSED_BY: (Section.CAUTION, Pace.CAUTION),
    Relation.TRIGGERS: (Section.CAUTION, Pace.CAUTION),
    Relation.LEARNED: (Section.KNOWLEDGE, Pace.LEARNED),
    Relation.TRIED_FAILED: (Section.KNOWLEDGE, Pace.LEARNED),
    Relation.DECIDED: (Section.KNOWLEDGE, Pace.DECIDED),
    Relation.DEPENDS_ON: (Section.STRUCTURE, Pace.STRUCTURE),
    Relation.PART_OF: (Section.STRUCTURE, Pace.STRUCTURE),
    Relation.DEPLOYED_TO: (Section.STRUCTURE, Pace.STRUCTURE),
    Relation.OFTEN_CHANGES_WITH: (Section.STRUCTURE, Pace.STRUCTURE),
    Relation.EDITED_WITH: (Section.STRUCTURE, Pace.STRUCTURE),
}
SECTIONS = {relation: section for relation, (section, _) in _MEANINGS.items()}
WRITTEN_PACES = {relation: pace for relation, (_, pace) in _MEANINGS.items()}


def parse_word(words: type[_Word], value: object) -> _Word:
    """Reads one of `words` in any letter case, with spaces or hyphens for its underscores."""
    if isinstance(value, str):
        spelling = value.strip().lower().replace("-", "_").replace(" ", "_")
        with suppress(ValueError):
            return words(spelling)
    raise InputError(f"{describe(value)} is not one of {', '.join(words)}")
