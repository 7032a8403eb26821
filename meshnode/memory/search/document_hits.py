"""Searches the work tree's documents, and sets their passages among the hits from the log."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from heapq import merge
from itertools import islice

from meshnode.base.text import one_line, quoted
from meshnode.code import documents
from meshnode.code.documents import Document, Passage
from meshnode.code.tree import WorkTree
from meshnode.memory.search.matches import Hit, excerpt_of
from meshnode.search import bm25
from meshnode.search.queries import ParsedQuery

_PASSAGES_PER_DOCUMENT = 3
_OUTDATED_SHARE = 0.5  # of its score, for a record that is not in force


@dataclass(frozen=True, slots=True)
class DocumentHit(Hit):
    """A hit that is a passage of a document. It is no event, and so has no id and no author."""

    line: int = field(kw_only=True)

    @property
    def source(self) -> str:
        """Where it is, as `FILE:LINE`."""
        return f"{self.subject}:{self.line}"

    def __str__(self) -> str:
        about = ", ".join(filter(None, [self.kind, self.standing]))
        return f"{quoted(self.excerpt)} ({about}; {one_line(self.source)})"

    def to_json(self) -> dict[str, object]:
        """The hit as `meshnode search --json` prints it."""
        return Hit.to_json(self) | {"source": self.source}


def mixed_in(
    tree: WorkTree, query: ParsedQuery, hits: Sequence[Hit], limit: int, now: int
) -> list[Hit]:
    """The best `limit` of `hits`, which keep their order, and of the matching passages."""
    passages = [(each, part) for each in documents.every(tree) for part in each.passages]
    if not passages:
        return list(hits)
    texts = [f"{each.subject}\n{each.text}" for each in hits] + [_text(*e) for e in passages]
    scores = bm25.scores(query, None, texts)
    found: list[tuple[bm25.Score, Hit]] = []
    for (document, passage), score in zip(passages, scores[len(hits) :], strict=True):
        if score.value or (not query.terms and query.text in passage.text):
            is_outdated = document.status and not document.is_in_force
            value = score.value * (_OUTDATED_SHARE if is_outdated else 1)
            found.append((score._replace(value=value), _hit(document, passage, query, now)))
    found.sort(key=lambda each: each[0], reverse=True)
    ranked = merge(zip(scores, hits, strict=False), _few(found), key=lambda e: e[0], reverse=True)
    return [hit for _, hit in islice(ranked, limit)]


def _few(ranked: Sequence[tuple[bm25.Score, Hit]]) -> list[tuple[bm25.Score, Hit]]:
    """Drops the repeats of a text, and all but the best few passages of each document."""
    kept = []
    said: set[tuple[str, str]] = set()
    shown: dict[str, int] = {}
    for score, hit in ranked:
        if (hit.text, hit.standing) not in said:
            said.add((hit.text, hit.standing))
            shown[hit.subject] = shown.get(hit.subject, 0) + 1
            if shown[hit.subject] <= _PASSAGES_PER_DOCUMENT:
                kept.append((score, hit))
    return kept


def _text(document: Document, passage: Passage) -> str:
    """A passage under its heading. A record's title is on its decision, which that sums up."""
    is_record = document.kind == documents.DECISION_RECORD
    if is_record:
        title = document.title if passage == document.decision else ""
        heading = "" if passage.heading == document.title else passage.heading
    else:
        title, heading = "", passage.heading
    return ": ".join(filter(None, [title, heading, passage.text]))


def _hit(document: Document, passage: Passage, query: ParsedQuery, now: int) -> Hit:
    text = _text(document, passage)
    return DocumentHit(
        kind=document.kind,
        text=text,
        excerpt=excerpt_of(text, query),
        subject=document.file,
        id="",
        author="",
        at=document.modified,
        age=max(now - document.modified, 0),
        private=False,
        standing=document.status,
        line=passage.line,
    )
