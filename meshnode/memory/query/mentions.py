"""Finds the known files and entities that a free text names."""

import re

from meshnode.log.database import select_in
from meshnode.memory.graph import Graph
from meshnode.memory.names import Entity, infer_kind, new_entity
from meshnode.memory.vocabulary import Kind

MAX_WORDS = 400  # from a text's start
MAX_PHRASE_WORDS = 3

_WORD = re.compile(r"\.?\w(?:[\w./:-]{0,200}\w)?[+#]{0,2}")
_KINDS = (Kind.MODULE, Kind.CONCEPT, Kind.DECISION, Kind.PATTERN)
_MAX_BARE_FILES = 8


def phrases(text: str) -> list[str]:
    """The possible names in a text: each word, and each run of a few, the longer first."""
    found = [re.sub(r"(:\d+)+$", "", word) for word in _WORD.findall(text[: 20 * MAX_WORDS])]
    found = found[:MAX_WORDS]
    runs = (
        " ".join(found[start : start + length])
        for length in range(MAX_PHRASE_WORDS, 0, -1)
        for start in range(len(found) - length + 1)
    )
    return [each for each in dict.fromkeys(runs) if len(each) > 1]


def recognise(graph: Graph, text: str) -> list[Entity]:
    """The known entities that a text names, files first.

    The last parts of a file's path will do, if only one file ends so.
    """
    candidates = phrases(text)
    paths = [each for each in candidates if " " not in each and infer_kind(each) is Kind.FILE]
    files = graph.known([new_entity(Kind.FILE, path) for path in paths])
    named = {file.name for file in files}
    query = "SELECT DISTINCT name FROM memory_entities WHERE kind = 'file' AND substr(name, ?) = ?"
    for path in [each for each in paths if each not in named][:_MAX_BARE_FILES]:
        rows = graph.db.execute(query, (-len(path) - 1, f"/{path}")).fetchmany(_MAX_BARE_FILES)
        ending_so = graph.known([new_entity(Kind.FILE, name) for (name,) in rows])
        if len(ending_so) == 1:
            files += ending_so
    spellings = dict.fromkeys(each for phrase in candidates for each in (phrase, phrase.lower()))
    guesses = {(e := new_entity(kind, each)).key: e for each in spellings for kind in _KINDS}
    held = select_in(graph.db, "SELECT key FROM memory_entities WHERE key IN (?)", list(guesses))
    keys = {key for (key,) in held}
    others = graph.known(entity for key, entity in guesses.items() if key in keys)
    return list(dict.fromkeys([*files, *others]))
