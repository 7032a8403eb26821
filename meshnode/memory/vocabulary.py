"""The fixed words of the knowledge graph, and the definition of each type of occurrence.

An *occurrence* is something that happened or was written down: a commit, a failed test, a note.
It is an *observation* of some *entities*, each a name of one `Kind`, and of *edges*, each a
`Relation` between two entities. An observation reinforces these or weakens them, and fades at its
`Pace`. A context shows each edge in its relation's `Section`.

To add a type of occurrence, name it in `OccurrenceType` and give it a row in `DEFINITIONS`. Raise
the versions of the memory's two projections too, so that nodes take in the events of that type
that they already hold. The projection stores a member by its place in its enum, so a new member
goes at the end.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum, StrEnum, auto
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from meshnode.base.text import describe
from meshnode.errors import InputError

# Shown as the author of a git commit. Its event names no one, and any node may have imported it.
GIT_AUTHOR = "git"

_Word = TypeVar("_Word", bound=StrEnum)


class OccurrenceType(StrEnum):
    """What an occurrence reports. Each value is the kind of its event."""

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


class Kind(StrEnum):
    """What sort of thing an entity is."""

    FILE = auto()
    MODULE = auto()
    PATTERN = auto()
    DECISION = auto()
    ERROR = auto()
    CONCEPT = auto()


class Relation(StrEnum):
    """What an edge says of its source and its target."""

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


# The kind of a relation's target, unless its name looks like a path. Any other's is a concept.
TARGET_KINDS = {
    Relation.BREAKS: Kind.MODULE,
    Relation.CAUSED_BY: Kind.ERROR,
    Relation.TRIED_FAILED: Kind.PATTERN,
    Relation.DECIDED: Kind.DECISION,
}


class Shape(StrEnum):
    """Which entities and edges an occurrence observes. `effect_of` builds each shape."""

    STATEMENT = auto()  # an edge from its `subject` to its target, at the relation's own pace
    EACH_FILE = auto()  # an edge from each of its `files` to its target
    FILE_PAIRS = auto()  # an edge between each two of its `files`
    ONE_FILE = auto()  # its `file`, and no edge


class Observes(NamedTuple):
    """A type's effect on the graph.

    An occurrence's own `relation` and `target` come first, if its type has those optional fields.
    """

    shape: Shape
    relation: Relation = Relation.LEARNED
    target: str = ""  # the field whose text names the target
    pace: Pace | None = None  # None for a statement, and for the type that weakens
    confidence: float | None = None  # the default of its setting; None for the type that weakens


class Searched(NamedTuple):
    """How search finds and shows a type."""

    label: str  # what a hit is called; empty if the type is not searched
    text: tuple[str, ...] = ()  # the fields that make its text
    about: tuple[str, ...] = ()  # the other fields that it is found by


class Definition(NamedTuple):
    """All that sets one type of occurrence apart. `occurrences.py` has the reader of each field."""

    required: tuple[str, ...]
    observes: Observes
    optional: tuple[str, ...] = ()  # besides `confidence`
    evidence: Callable[[Mapping[str, Any]], str] = lambda data: ""  # what a context quotes
    searched: Searched = Searched("")
    is_local: bool = False  # it never leaves the machine


DEFINITIONS: dict[str, Definition] = {
    OccurrenceType.COMMIT: Definition(
        required=("message", "files"),
        optional=("renames", "deleted", "sha"),
        observes=Observes(Shape.FILE_PAIRS, Relation.OFTEN_CHANGES_WITH, "", Pace.COMMITS, 0.5),
        evidence=lambda d: d["message"] or f"commit {d.get('sha', '')[:10] or 'with no message'}",
        searched=Searched("commit", text=("message",), about=("sha",)),
    ),
    OccurrenceType.CI_FAILED: Definition(
        required=("task", "files"),
        optional=("error",),
        observes=Observes(Shape.EACH_FILE, Relation.BREAKS, "task", Pace.CI, confidence=0.7),
        evidence=lambda data: data.get("error") or f"{data['task']} failed",
        searched=Searched("failure", text=("error",), about=("task",)),
    ),
    OccurrenceType.CI_PASSED: Definition(
        required=("task", "files"), observes=Observes(Shape.EACH_FILE, Relation.BREAKS, "task")
    ),
    OccurrenceType.LEARNING: Definition(
        required=("subject", "text"),
        optional=("relation", "target", "subject_kind", "target_kind"),
        observes=Observes(Shape.STATEMENT, Relation.LEARNED, "text", confidence=0.8),
        evidence=itemgetter("text"),
        searched=Searched("note", text=("text",), about=("subject", "target")),
    ),
    OccurrenceType.DECISION: Definition(
        required=("subject", "text"),
        optional=("target", "subject_kind", "target_kind"),
        observes=Observes(Shape.STATEMENT, Relation.DECIDED, "text", confidence=0.9),
        evidence=itemgetter("text"),
        searched=Searched("decision", text=("text",), about=("subject", "target")),
    ),
    OccurrenceType.APPROACH_ABANDONED: Definition(
        required=("subject", "approach", "reason"),
        optional=("subject_kind",),
        observes=Observes(Shape.STATEMENT, Relation.TRIED_FAILED, "approach", confidence=0.7),
        evidence=itemgetter("reason"),
        searched=Searched("abandoned", text=("approach", "reason"), about=("subject",)),
    ),
    OccurrenceType.TOOL_ERROR: Definition(
        required=("tool", "error", "files"),
        observes=Observes(Shape.EACH_FILE, Relation.CAUSED_BY, "error", Pace.AGENT, confidence=0.5),
        evidence=lambda data: f"{data['tool']}: {data['error']}",
        searched=Searched("tool error", text=("tool", "error")),
        is_local=True,
    ),
    OccurrenceType.FILE_EDIT: Definition(
        ("file",), Observes(Shape.ONE_FILE, pace=Pace.AGENT, confidence=0.4), is_local=True
    ),
    OccurrenceType.FILE_READ: Definition(
        ("file",), Observes(Shape.ONE_FILE, pace=Pace.AGENT, confidence=0.1), is_local=True
    ),
    OccurrenceType.SUMMARY: Definition(
        required=("summary", "files"),
        observes=Observes(Shape.EACH_FILE, Relation.LEARNED, "summary", Pace.LEARNED, 0.6),
        evidence=itemgetter("summary"),
        searched=Searched("summary", text=("summary",)),
    ),
}
LOCAL_TYPES = frozenset(type_ for type_ in OccurrenceType if DEFINITIONS[type_].is_local)


def parse_word(words: type[_Word], value: object) -> _Word:
    """Reads one of `words` in any letter case, with spaces or hyphens for its underscores."""
    if isinstance(value, str):
        spelling = value.strip().lower().replace("-", "_").replace(" ", "_")
        word: _Word | None = _spellings(words).get(spelling)
        if word is not None:
            return word
    raise InputError(f"{describe(value)} is not one of {', '.join(words)}")


@cache
def _spellings(words: type[StrEnum]) -> dict[str, Any]:
    return {each.value: each for each in words}
