"""How a tool's call ended: what it printed, whether it failed, and why."""

import re

from meshnode.agents.hooks.dialects import Call, Fields, list_of, text_of
from meshnode.base.lean_typing import TYPE_CHECKING, NamedTuple
from meshnode.base.text import clip, escape_undecoded

if TYPE_CHECKING:
    from meshnode.agents.hooks.shell import Line

MAX_CAUSE_LENGTH = 500
_MAX_OUTPUT_LENGTH = 30_000  # from its end, near which the cause is
_LAST_LINES = 40  # in which a failure shows, if there is no status

# What clients put around a command's output. Each pattern's group is the exit status.
_HEADER = (
    r"(?:Error: )?(?:Chunk ID: .*\n|Wall time: .*\n)*(?:Exit code:?|Process exited with code)"
    r" (-?\d{1,9})(?:\n|$)"
    r"(?:(?:Wall time|Original token count|Total output lines): .*\n|Output:\n)*"
)
_FOOTER = (
    r"(?:Exit Code:|Command exited with code) (-?\d{1,9})"
    r"|(?:Signal|Background PIDs|Process Group PGID): .*|\w[\w ]*: \(none\)|</untrusted_context>|"
)
_GEMINI_HEADER = r"(?s)\A(?:<untrusted_context>\s*)?(?:Command: .*?\n)?Output: (?:\(empty\))?"

_COLOUR = r"\x1b\[[0-?]*[ -/]*[@-~]"
_ERROR = (
    r"\b[A-Z]\w*(?:Error|Exception):|(?:^|: |^\[)(?i:error|fatal|panic)\b(?:\[\w+\]| TS\d+)?[:\]]"
    r"|(?:^|: )(?i:cannot|could not|couldn't|unable to|failed to) |^E {3}|^npm (?:ERR!|error)"
    r"|: (?:command )?not found$|No such file or directory|Permission denied|No module named"
    r"|(?i:connection refused)|Segmentation fault|undefined reference to"
)
_FAILED = (
    r"^(?:--- )?FAIL(?:ED)?\b|^not ok |\b[1-9]\d* (?:failed|failing|failures?|errors?)\b"
    r"|BUILD FAIL|^make.*: \*\*\*|^Traceback \(most recent|^exit status [1-9]"
)
_PASSED = r"\b[1-9]\d* (?:passed|passing)\b|^(?:OK|PASS|ok)\b|BUILD SUCCESS|^Successfully "
_WARNING = r"(?i)(?:^|: |^\[|^npm )warn(?:ing)?\b"


class Result(NamedTuple):
    """The end of a call."""

    output: str  # without what the client has put around it
    has_failed: bool


def of_call(call: Call, line: "Line | None") -> Result:
    """Returns how a call ended. `line` is its command line, if it ran one.

    Where the client gives no exit status, or a pipe hides it, the end of the output decides.
    """
    output = call.error or _printed(call.response)
    if not line:
        return Result(_end_of(output), call.error is not None)
    output, status = _unwrapped(output, call.response)
    output = _end_of(output)
    if status or call.error is not None:
        return Result(output, True)
    if status == 0 and not line.hides_status:
        return Result(output, False)
    from meshnode.agents.hooks.programs import is_plain

    return Result(output, not all(map(is_plain, line.commands)) and _reads_as_failure(output))


def cause(output: str) -> str:
    """Returns the few lines of a failure's output that say what went wrong, with secrets masked."""
    from meshnode.base.secrets import mask
    from meshnode.memory.importers.excerpts import excerpt_failure, excerpt_output

    masked, _ = mask(escape_undecoded(re.sub(_COLOUR, "", output)))
    lines = masked.strip().splitlines()
    lines = [each for each in lines if not re.search(_WARNING, each[:300])] or lines
    if len(lines) <= 1:
        return clip("".join(lines), MAX_CAUSE_LENGTH)
    text = "\n".join(lines)
    if "Traceback (most recent call last):" in text and "\nE   " not in text:
        return clip(excerpt_failure(text), MAX_CAUSE_LENGTH)
    kept = excerpt_output(text).splitlines()
    errors = [each for each in lines if re.search(_ERROR, each[:300])]
    last = excerpt_output((errors or lines)[-1])
    if errors and last not in kept:
        kept.append(last)
    # Make room for the last error by dropping the lines just before it.
    while last in kept[1:] and len("\n".join(kept[: kept.index(last) + 1])) > MAX_CAUSE_LENGTH:
        del kept[kept.index(last) - 1]
    return clip("\n".join(kept), MAX_CAUSE_LENGTH)


def _end_of(output: str) -> str:
    """Returns the end of a long output, from a line's start: half a secret would not be masked."""
    output = output.rstrip()
    if len(output) <= _MAX_OUTPUT_LENGTH:
        return output
    whole_lines = output[-_MAX_OUTPUT_LENGTH:].partition("\n")[2]
    return whole_lines or output.rpartition("\n")[2][:_MAX_OUTPUT_LENGTH]


def _printed(response: Fields) -> str:
    parts = [text_of(response, "stdout", "output", "llmContent", "content")]
    for part in list_of(response, "output", "llmContent"):
        parts.append(text_of(part, "text") if isinstance(part, dict) else str(part))
    return "\n".join(filter(None, [*parts, text_of(response, "stderr")]))


def _unwrapped(output: str, response: Fields) -> tuple[str, int | None]:
    """Returns a command's own output, and its exit status if the client gives it."""
    metadata = response.get("metadata")
    fields = {**response, **metadata} if isinstance(metadata, dict) else response
    statuses = (fields.get(name) for name in ("exit_code", "exitCode", "exit"))
    status = next((each for each in statuses if isinstance(each, int)), None)
    if status is None and "stdout" in response:  # Claude Code has another event for a failure
        status = 0
    if status is not None:
        return output, status
    if header := re.match(_HEADER, output):
        return output[header.end() :], int(header[1])
    if "llmContent" in response:  # Gemini CLI names only a status that is not 0
        output, status = re.sub(_GEMINI_HEADER, "", output), 0
    lines = output.splitlines()
    while lines and (footer := re.fullmatch(_FOOTER, lines[-1])):
        lines.pop()
        if footer[1]:
            status = int(footer[1])
            break
    return "\n".join(lines).removesuffix("Error: (none)"), status


def _reads_as_failure(output: str) -> bool:
    """Whether the end of an output has a count of failures, or an error and no success after it."""
    lines = [re.sub(_COLOUR, "", each[:300]) for each in output.splitlines()[-_LAST_LINES:]]
    has_passed = False
    for line in reversed(lines):
        if re.search(_FAILED, line) and not (has_passed and line.startswith("Traceback")):
            return True
        if not has_passed and re.search(_ERROR, line) and not re.search(_WARNING, line):
            return True
        has_passed = has_passed or bool(re.search(_PASSED, line))
    return False
