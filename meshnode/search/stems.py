"""Reduces words to their stems, as the index does: "retries" and "retry" have the same one."""

import sqlite3
from collections.abc import Iterable, Sequence, Set
from contextlib import closing
from functools import cache

from meshnode.search import TOKENIZER, vocabulary, words


def of_texts(texts: Sequence[str]) -> list[list[bytes]]:
    """Each text's stems, in order. Only FTS5 has the stemmer, so they pass through an index."""
    found: list[list[bytes]] = [[] for _ in texts]
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute(f"CREATE VIRTUAL TABLE texts USING fts5(words, tokenize = '{TOKENIZER}')")
        db.execute("CREATE VIRTUAL TABLE stems USING fts5vocab(texts, instance)")
        db.executemany("INSERT INTO texts (rowid, words) VALUES (?, ?)", enumerate(texts))
        query = "SELECT doc, CAST(term AS BLOB) FROM stems ORDER BY doc, offset"
        for index, stem in db.execute(query):
            found[index].append(stem)
    return found


def of_words(given: Iterable[str]) -> dict[str, bytes]:
    """The stem of each word. A word has no punctuation, like those that `telling` gives."""
    distinct = list(set(given))
    return dict(zip(distinct, of_texts([" ".join(distinct)])[0], strict=True))


def telling(text: str, *, with_parts: bool = True, empty: Set[str] = vocabulary.EMPTY) -> list[str]:
    """A text's words in order and in lower case, but for those that say nothing of its subject.

    An identifier is one word without its underscores, which its parts follow.
    """
    found: list[str] = []
    for word in words.split(words.plain(text)):
        if words.is_unspaced(word):
            found += words.pairs(word)
        else:
            parts = words.parts(word) if with_parts else []
            found += [word.replace("_", ""), *(parts if len(parts) > 1 else ())]
    lowered = map(str.lower, found)
    return [each for each in lowered if len(each) > 1 and each not in empty]


@cache
def of_list(listed: str) -> frozenset[bytes]:
    """The stems of one of the lists in `vocabulary`."""
    return frozenset(of_texts([listed])[0])
