"""Cuts a failure's output down to an excerpt: the few lines that say what went wrong."""

import re

from meshnode.base import secrets
from meshnode.base.text import clip

_MAX_LINES = 6
_MAX_LINE_LENGTH = 240

# pytest and Maven spell the escape character out, since XML cannot hold it.
_COLOUR = re.compile(r"(?:\x1b|#x1B|&(?:amp)?#27;)\[[0-?]*[ -/]*[@-~]")
_NOISE = re.compile(
    r"=== (?:RUN|PAUSE|CONT|NAME)|at .*(?:\)|:\d+)$|\.\.\. \d+ more|note: run with|[\W_]*$"
)
_PYTEST_LINE = re.compile(r"E {2,}")
_TELLING = re.compile(
    r"E {2,}|(?:--- )?FAIL(?:ED)?\b|not ok |● |\[ERROR\] |\S+_test\.go:\d+: "
    r"|(?:Expected|Received|left|right):|assertion |panic: |thread .* panicked"
    r"|.*(?:Error|Exception|(?i:\berror|\bfatal))(?:\[\w+\]| TS\d+)?:|\S+:\d+:\d+: "
)


def excerpt_output(output: str) -> str:
    """Excerpts a command's output: the first lines that name an error, or else the last lines."""
    lines = _lines(output)
    return _joined([line for line in lines if _TELLING.match(line)] or lines[-_MAX_LINES:])


def excerpt_failure(description: str) -> str:
    """Excerpts a test's account of its failure: pytest's `E` lines, or else the first lines."""
    lines = _lines(description)
    return _joined([line for line in lines if _PYTEST_LINE.match(line)] or lines)


def _lines(text: str) -> list[str]:
    """The lines that say something, without colours. Secrets are masked before any cut."""
    masked, _ = secrets.mask(_COLOUR.sub("", text))
    lines = (clip(line.strip(), _MAX_LINE_LENGTH) for line in masked.splitlines())
    return [line for line in lines if not _NOISE.match(line)]


def _joined(lines: list[str]) -> str:
    bare = (line[1:].lstrip() if _PYTEST_LINE.match(line) else line for line in lines)
    return "\n".join(list(dict.fromkeys(bare))[:_MAX_LINES])
