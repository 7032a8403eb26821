"""Cuts a failure's output down to an excerpt: the few lines that say what went wrong."""

import re
from itertools import dropwhile

from meshnode.base import secrets
from meshnode.base.text import clip

_MAX_FILES = 20
_MAX_LINES = 6
_MAX_LINE_LENGTH = 240

# pytest and Maven spell the escape character out, since XML cannot hold it.
_COLOUR = re.compile(r"(?:\x1b|#x1B|&(?:amp)?#27;)\[[0-?]*[ -/]*[@-~]")
_NOISE = re.compile(
    r"=== (?:RUN|PAUSE|CONT|NAME)|at .*(?:\)|:\d+|:line \d+|\])(?: \{)?$|\.\.\. \d+ more"
    r"|note: run with|[\W_]*$|● Test suite failed to run|--- End of .*stack trace"
    r"|code: 'ERR_\w+',?$|failureType: '|generatedMessage: "
)
_HALF_CHARACTER = re.compile("[\ud800-\udfff]")  # left where JavaScript cut a text
_NODE_WRAPPER = re.compile(r"(?s)\A\s*\[?Error \[ERR_TEST_FAILURE\].*?\bcause: ")
_PYTHON_FRAME = re.compile(r'File ".*", line \d+')
_GO_LOG = re.compile(r"\S+_test\.go:\d+: ")
_ROOT_CAUSE = re.compile(r"Caused by: |-+> \S*Exception|\[cause\]: ")
_CRASH = re.compile(r"panic: |fatal error: |thread .* panicked")
_PLACE = re.compile(
    r"(?<![\w./\\@~+-])((?:[A-Z]:)?[\w./\\@~+-]{1,300}\.[A-Za-z]\w{0,7})"
    r'(?::\d|:line \d|", line \d|\(\d+[,)]| line \d|, line \d)'
)
_LIBRARY = re.compile(
    r"node_modules/|^internal/.*\.js$|(?:site|dist)-packages/|/lib/python\d|^/rustc/|/pkg/mod/"
)
_PYTEST_LINE = re.compile(r"E {2,}")
_TELLING = re.compile(
    r"E {2,}|(?:--- )?FAIL(?:ED)?\b|not ok |● |\[ERROR\] |\S+_test\.go:\d+: "
    r"|(?:Expected|Received|left|right):|assertion |panic: |thread .* panicked"
    r"|.*(?:Error|Exception|(?i:\berror|\bfatal))(?:\[\w+\]| TS\d+)?:|\S+:\d+:\d+: "
    r"|[\w.]+(?:Error|Exception)$"
)


def excerpt_output(output: str) -> str:
    """Excerpts a command's output: the first lines that name an error, or else the last lines."""
    lines = _lines(_masked(output))
    return _joined([line for line in lines if _TELLING.match(line)] or lines[-_MAX_LINES:])


def excerpt_failure(description: str) -> str:
    """Excerpts a test's account of its failure: the cause, without the banner or the stack."""
    text = _masked(_NODE_WRAPPER.sub("", description))
    lines = _lines(text)
    marked = [line for line in lines if _PYTEST_LINE.match(line)]
    return _joined(marked or _python_error(text) or _cause(lines))


def files_named(description: str) -> list[str]:
    """The files to which a stack trace or an error points, but for those of libraries."""
    paths = (path.replace("\\", "/") for path in _PLACE.findall(_COLOUR.sub("", description)))
    own = (re.sub("^//+", "/", path) for path in paths if not _LIBRARY.search(path))
    return list(dict.fromkeys(own))[:_MAX_FILES]


def _python_error(text: str) -> list[str]:
    """The exception that ends a Python traceback, and then the place that raised it."""
    _, header, traceback = text.rpartition("Traceback (most recent call last):\n")
    lines = traceback.splitlines() if header else []
    frames = [index for index, line in enumerate(lines) if _PYTHON_FRAME.match(line.strip())]
    if not frames:
        return []
    frame, *rest = lines[frames[-1] :]
    source_margin = frame[: frame.index("File")] + " "
    error = _lines("\n".join(dropwhile(lambda line: line.startswith(source_margin), rest)))
    return error + _lines(frame) if error else []


def _cause(lines: list[str]) -> list[str]:
    """Picks from an account that is too long to keep whole."""
    if len(lines) <= _MAX_LINES:
        return lines
    if causes := [line for line in lines if _ROOT_CAUSE.match(line)]:
        return [*lines[: _MAX_LINES - 1], causes[-1]]
    if crashes := _positions(_CRASH, lines):
        return lines[crashes[0] :]
    if logs := _positions(_GO_LOG, lines):  # Go's logs look like its errors, which tend to be last
        return lines[min(logs[-1], len(lines) - _MAX_LINES) :]
    first = next(iter(_positions(_TELLING, lines)), 0)
    return lines if first < _MAX_LINES - 1 else [lines[0], *lines[first:]]


def _positions(pattern: re.Pattern[str], lines: list[str]) -> list[int]:
    return [index for index, line in enumerate(lines) if pattern.match(line)]


def _masked(text: str) -> str:
    """The text without colours and secrets, which are masked before any cut."""
    return secrets.mask(_COLOUR.sub("", _HALF_CHARACTER.sub("\ufffd", text)))[0]


def _lines(text: str) -> list[str]:
    """The lines that say something."""
    lines = (line.strip() for line in text.splitlines())
    return [clip(line, _MAX_LINE_LENGTH) for line in lines if not _NOISE.match(line)]


def _joined(lines: list[str]) -> str:
    bare = (line[1:].lstrip() if _PYTEST_LINE.match(line) else line for line in lines)
    return "\n".join(list(dict.fromkeys(bare))[:_MAX_LINES])
