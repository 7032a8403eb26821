"""Compares the texts of notes: whether two say the same, and how much they have in common.

"Use pnpm here." and "use pnpm" are near-duplicates. Hiding a note that says something else is worse
than showing one twice, so any other word or sign that differs, or another order, keeps them apart.
"""

import re

_FILLERS = frozenset(
    {"a", "an", "the", "is", "are", "be", "that", "this", "it", "we", "you", "our", "here"}
    | {"please", "note", "remember", "just", "also", "always", "really"}
)
_COMMON = frozenset(
    {"and", "as", "at", "by", "for", "from", "in", "not", "of", "on", "or", "so", "to", "with"}
)
_TOKEN = r"\w+(?:[.']\w+)*|!(?=[=\w(])|[^\w\s.,;:!`'\"“”‘’—]"  # noqa: RUF001
_LONG_FORMS = (("can't", "cannot"), ("can not", "cannot"), ("won't", "will not"), ("n't", " not"))


def gist(text: str) -> tuple[str, ...]:
    """A text's words and signs in order, without case, punctuation or fillers.

    Near-duplicates have the same gist.
    """
    text = text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    for short, long in _LONG_FORMS:
        text = text.replace(short, long)
    tokens = re.findall(_TOKEN, text)
    words: list[str] = []
    for index, token in enumerate(tokens):
        word = token.casefold()
        is_name = index > 0 and token == "A"  # as in "plan A"
        is_negated = words[-1:] == ["not"] and word in ("always", "just")
        if word not in _FILLERS or is_name or is_negated:
            words.append(word)
    return tuple(words) or (text,)


def overlap(one: str, other: str) -> float:
    """The share of the shorter text's telling words that the other has too, from 0 to 1."""
    ours, theirs = _stems(one), _stems(other)
    return len(ours & theirs) / max(min(len(ours), len(theirs)), 1)


def _stems(text: str) -> set[str]:
    words = set(gist(text)) - _COMMON
    return {re.sub("(ing|ed|es|e|s)$", "", each) for each in words if each[:1].isalnum()}
