"""Compares errors across machines, and with the notes that speak of them.

An error is reduced to the lines that give its cause, and each of those to its words. Folders,
addresses and times are dropped. Numbers count when they agree, and are no objection when they
differ. The wording that all errors share counts for little, so a generic error matches nothing.
"""

import re
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher

from meshnode.search import stems, vocabulary

_SHORT = 4  # lines
_MAX_LINES = 12
_MAX_LINE_LENGTH = 400
_MAX_NOTE_LENGTH = 4000

_COLOUR = r"\x1b\[[0-?]*[ -/]*[@-~]"
_TROUBLE = (
    r"^E {2,}|(?:Error|Exception)\b|\bERR[!_]|^\S+\.go:\d+|(?i:\b(?:errors?|fail(?:ed|s)?|fatal"
    r"|panic(?:ked)?|cannot|can't|could not|unable|not found|no such|refused|denied|timed out)\b)"
)
# Stack frames, source code, what passed, and the lines with which tools sum up any failure.
_ASIDE = (
    r"^(?:File \".*\", line |at \S.*[\d)]$|(?:raise|except|throw|def|>) |[=_]{3}|ok "
    r"|make(?:\[|:) ?[*\d]"
    r"|FAIL\s+\S+(?:\s+[\d.]+s)?$|\d+ (?:failed|passed))|\bPASSED\b|Warning: "
    r"|A complete log of|could not compile|aborting due to|test result: |[Ll]ifecycle script"
    r"|For more information|above exception"
)
_VOLATILE = (
    r"(?<![\w.@~+-])(?:[A-Za-z]:)?(?:[\w.@~+-]*[/\\])+"  # the folders of a path
    r"|\b\d+(?:[.:-]\d+){2,3}(?:T[\d:.]+Z?)?|\b0x[0-9a-fA-F]+|\b[0-9a-f]{8}(?:-?[0-9a-f]{4})*\b"
)
_PLACE = r"(?<![\w.@~+/\\-])[\w.@~+/\\-]+\.\w+(?::\d+(?::\d+)?|\(\d+,\d+\)):?|\bline \d+"
_FAILED_TEST = r"^(?:FAILED|ERROR) \S+::(\w+)\S*(?: - )?|^--- FAIL: (\w+).*"
# Such as ERR_OSSL_UNSUPPORTED, DATABASE_URL or EADDRINUSE.
_CODE = r"\b(?:[A-Z][A-Z0-9]+(?:_[A-Z0-9]+)+|E(?!RROR|XCEPT|XPECT|NOENT)[A-Z]{5,})\b"
_EXCEPTION = r"\b[A-Z]\w+(?:Error|Exception)\b"
_NAMED = r"^.*?\b[A-Z]\w+(?:Error|Exception): "  # what comes before an exception's message
# Unlike other numbers, the usual ports of databases and brokers say what an error is about.
_SERVICE = r"\b(?:1433|3306|5432|5672|6379|9092|9200|11211|27017)\b"
_QUOTED = r"`([^`]+)`|\"([^\"]+)\"|“([^”]+)”|(?<!\w)'([^']+)'(?!\w)"
_EMPTY = vocabulary.EMPTY - {"already", "many"}  # "address already in use", "too many open files"

# What a word counts for. Any other counts 1.
_STOCK, _EVERYDAY, _COMMON = 0.15, 0.3, 0.6

_SPECIFIC = 1.0  # what the words of a line that is not generic add up to, without the stock ones
_PHRASE = 1.2
_WITH_PHRASE = 2.2
_MOST = 0.6
_NEARLY_ALL = 0.85


class ErrorLines:
    """The lines that give an error's cause, each as its stems."""

    def __init__(self, output: str) -> None:
        given = _causes(output)
        tests = [m[1] or m[2] for line in given if (m := re.match(_FAILED_TEST, line))]
        bare = dict.fromkeys(_bare(re.sub(_FAILED_TEST, "", line)) for line in given)
        spelled = [found for line in bare if (found := _words(line))]
        if len(spelled) > _MAX_LINES:
            spelled = spelled[: _MAX_LINES // 2] + spelled[-_MAX_LINES // 2 :]
        names = _words(" ".join([*re.findall(_CODE, " ".join(bare)), *tests][:_MAX_LINES]))
        stem_of = stems.of_words([*names, *(word for line in spelled for word in line)])
        lines_of_stems = ([stem_of[word] for word in line] for line in spelled)
        self.lines = [line for line in lines_of_stems if _is_specific(line)]
        messages = (_words(re.sub(_NAMED, "", line)) for line in bare if re.match(_NAMED, line))
        self._messages = [[stem_of[w] for w in each if w in stem_of] for each in messages]
        self._services = set(re.findall(_SERVICE, " ".join(given)))
        self._names = {stem_of[name] for name in names if _weight([stem_of[name]]) == 1}
        self._exceptions = set(re.findall(_EXCEPTION, " ".join(given)))
        telling = self._names.union(*self.lines) - stems.of_list(vocabulary.OF_ERRORS)
        # The words to look it up by. A generic error has none.
        self.spellings = {stem: word for word, stem in stem_of.items() if stem in telling}

    def is_same(self, other: "ErrorLines") -> bool:
        """Whether one error has all the lines of the other that are not generic, and some."""
        fewer, more = sorted((self.lines, other.lines), key=len)
        return bool(fewer) and all(any(_is_alike(one, each) for each in more) for one in fewer)

    def fit(self, note: str) -> float:
        """How much of this error a note repeats, or 0 if it does not speak of this error."""
        note = note[:_MAX_NOTE_LENGTH]
        services = set(re.findall(_SERVICE, note))
        if services and self._services and services.isdisjoint(self._services):
            return 0
        quotes = ["".join(groups) for groups in re.findall(_QUOTED, note)]
        text, *quoted = stems.of_texts([" ".join(_words(_bare(e))) for e in (note, *quotes)])
        named = set(re.findall(_EXCEPTION, note))
        is_of_another = named and self._exceptions and named.isdisjoint(self._exceptions)
        lines = self.lines + ([] if is_of_another else self._messages[:_MAX_LINES])
        fits = (_fit(line, text, quoted, bool(is_of_another)) for line in lines)
        return max(fits, default=0) + len(self._names.intersection(text))


def _causes(output: str) -> list[str]:
    """The lines that tell of trouble. If the output is short or has none, its last lines."""
    plain = (line.strip()[:_MAX_LINE_LENGTH] for line in re.sub(_COLOUR, "", output).splitlines())
    lines = [line for line in dict.fromkeys(plain) if line and not re.search(_ASIDE, line)]
    troubled = [line for line in lines if re.search(_TROUBLE, line)]
    return troubled if troubled and len(lines) > _SHORT else lines[-_SHORT:]


def _is_alike(one: list[bytes], other: list[bytes]) -> bool:
    ours, theirs = _lasting(one), _lasting(other)
    return _weight(ours & theirs) >= _NEARLY_ALL * _weight(ours | theirs)


def _fit(line: list[bytes], text: list[bytes], quoted: list[list[bytes]], strict: bool) -> float:
    """The weight of the words that a note shares with a line, if they show that it is meant."""
    shared = set(line).intersection(text)
    total, lasting = _weight(shared), _lasting(line)
    if len(shared) < 2 or not _is_specific(shared):
        return 0
    if _weight(shared & lasting) >= (_NEARLY_ALL if strict else _MOST) * _weight(lasting):
        return total
    if strict:
        return 0
    if any(len(each) > 1 and _is_specific(each) and shared.issuperset(each) for each in quoted):
        return total
    blocks = SequenceMatcher(None, line, text, autojunk=False).get_matching_blocks()
    phrases = (line[start : start + size] for start, _, size in blocks if size > 1)
    has_phrase = any(_weight(each) >= _PHRASE for each in phrases)
    return total if has_phrase and total >= _WITH_PHRASE else 0


def _bare(line: str) -> str:
    return re.sub(_VOLATILE, " ", re.sub(_PLACE, " ", line))


def _words(text: str) -> list[str]:
    found = stems.telling(text, with_parts=False, empty=_EMPTY)
    return [word for word in found if len(word) > 2 or not word.isdigit()]


def _lasting(line: Iterable[bytes]) -> set[bytes]:
    """The stems that would be the same on another machine: no numbers, sizes or random names."""
    return {each for each in line if not re.search(rb"^\d|\d[a-z]+\d|^tmp.", each)}


def _is_specific(line: Sequence[bytes] | set[bytes]) -> bool:
    return _weight(_lasting(line) - stems.of_list(vocabulary.OF_ERRORS)) >= _SPECIFIC


def _weight(found: Iterable[bytes]) -> float:
    lists = (
        (stems.of_list(vocabulary.OF_ERRORS), _STOCK),
        (stems.of_list(vocabulary.EVERYDAY), _EVERYDAY),
        (stems.of_list(vocabulary.FREQUENT), _COMMON),
        (stems.of_list(vocabulary.COMMON), _COMMON),
    )
    return sum(next((w for listed, w in lists if stem in listed), 1) for stem in set(found))
