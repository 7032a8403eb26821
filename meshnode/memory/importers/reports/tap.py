"""Reads TAP, the Test Anything Protocol, up to version 14: with subtests and YAML diagnostics."""

import re
from dataclasses import dataclass, field

from meshnode.base.text import count
from meshnode.memory.importers.reports.cases import Case, Outcome, Report, crash, join_names

_POINT = re.compile(r"(not )?ok(?:$|\s+(\d*)\s*(?:-(?:\s+|$))?(.*))")
_PLAN = re.compile(r"1\.\.(\d{1,9})\s*(?:#.*)?$")
_DIRECTIVE = re.compile(r"(?i)(?<![^ ])# ?(skip|todo\b|time=|in \d+ ?m?s|timeout\b)")
_KEY = re.compile(r"(\w+):(?: +(.*))?$")
_SUMMARY = re.compile(r"# (?:Subtest|(?:tests|suites|pass|fail|ok)\s*\d*$|Looks like)")
_TELLING_KEYS = ("error", "message", "expected", "wanted", "actual", "found", "got", "diff")


@dataclass(slots=True)
class _Point:
    """An `ok` or `not ok` line, with what belongs to it."""

    name: str
    outcome: Outcome
    indent: int
    subtests: list["_Point"]
    comments: list[str] = field(default_factory=list)
    yaml: list[str] = field(default_factory=list)


def read(text: str) -> Report:
    """Reads a stream. One that bails out, or does not keep to its plan, has failed as a whole."""
    points: list[_Point] = []
    plans: list[int] = []
    crashes: list[Case] = []
    other: list[str] = []  # the lines since the last point
    is_in_yaml = is_attached = False
    for line in text.split("\n"):
        bare = line.strip()
        indent = len(line) - len(line.lstrip())
        if is_in_yaml and (not bare or indent > points[-1].indent):
            points[-1].yaml.append(line)
            is_in_yaml = line.rstrip() != points[-1].yaml[0].rstrip().replace("-", ".")
            continue
        is_in_yaml = False
        if bare == "---" and points and not points[-1].yaml:
            points[-1].yaml.append(line)
            is_in_yaml = True
        elif found := _POINT.match(bare):
            points.append(_point(found, indent, points))
            other, is_attached = [], True
        elif plan := _PLAN.match(line):
            plans.append(int(plan[1]))
        elif bare.lower().startswith("bail out!"):
            crashes.append(crash("", bare))
        elif _SUMMARY.match(bare):
            is_attached = False
        else:
            other.append(bare.lstrip("# "))
            if is_attached and bare.startswith("#") and not points[-1].yaml:
                points[-1].comments.append(other[-1])
    if not crashes and (problem := _broken_plan(plans, len(points))):
        crashes.append(crash("", "\n".join([problem, *other[-20:]])))
    return Report([case for point in points for case in _cases(point, ())] + crashes)


def _point(found: re.Match[str], indent: int, earlier: list[_Point]) -> _Point:
    """Makes a point, and moves into it the deeper ones before it, which are its subtests."""
    name, outcome = found[3] or "", Outcome.FAILED if found[1] else Outcome.PASSED
    if directive := _DIRECTIVE.search(name):
        name = name[: directive.start()]
        if directive[1].lower() in ("skip", "todo"):
            outcome = Outcome.SKIPPED
    name = re.sub(r"\\([#\\])", r"\1", name).strip() or f"test {found[2] or len(earlier) + 1}"
    subtests = []
    while earlier and earlier[-1].indent > indent:
        subtests.append(earlier.pop())
    return _Point(name, outcome, indent, subtests[::-1])


def _broken_plan(plans: list[int], ran: int) -> str:
    if not plans:
        return "The report has no plan, so the runner did not finish."
    if sum(plans) != ran:
        return f"The runner planned {count(sum(plans), 'test')}, and reported {ran:,}."
    return ""


def _cases(point: _Point, path: tuple[str, ...]) -> list[Case]:
    """The cases of a point's subtests, and its own unless they account for its outcome."""
    if point.outcome is Outcome.SKIPPED and point.subtests:
        return []
    cases = [case for each in point.subtests for case in _cases(each, (*path, point.name))]
    has_failed = any(case.outcome is Outcome.FAILED for case in cases)
    if cases and (has_failed or point.outcome is Outcome.PASSED):
        return cases
    fields = _fields(point.yaml)
    is_suite = bool(cases) or fields.get("type") == "suite"
    if is_suite and point.outcome is Outcome.PASSED:
        return []
    file = re.sub(r":\d+:\d+$", "", fields.get("location") or fields.get("file", ""))
    description = "\n".join([_description(fields), *point.comments])
    groups = [_task(path[:end]) for end in range(1, len(path) + 1)]
    task = _task((*path, point.name))
    return [*cases, Case(task, point.outcome, description, "", file, groups, not is_suite)]


def _task(path: tuple[str, ...]) -> str:
    return join_names(" > ".join(path[:-1]), path[-1])


def _fields(yaml: list[str]) -> dict[str, str]:
    """The keys of a YAML block with their text. Runners write too much invalid YAML to parse it."""
    fields: dict[str, list[str]] = {}
    value: list[str] = []
    margin = 0
    for line in yaml[1:]:
        # tape indents the keys further than the dashes.
        if not fields and line.strip():
            margin = len(line) - len(line.lstrip())
        if key := _KEY.match(line[margin:]):
            first = re.sub(r"""^[|>][+-]?$|^(['"])(.*)\1$""", r"\2", (key[2] or "").strip())
            value = fields[key[1]] = [first]
        elif line.strip() != "...":
            value.append(line.strip())
    return {key: "\n".join(lines).strip() for key, lines in fields.items()}


def _description(fields: dict[str, str]) -> str:
    lines = [
        fields[key] if key in ("error", "message") else f"{key}: {fields[key]}"
        for key in _TELLING_KEYS
        if fields.get(key)
    ]
    stack = f"{fields.get('at', '')}\n{fields.get('stack', '')}".strip().splitlines()
    frames = [line for line in stack if re.search(r":\d+\)?$", line)]
    if not lines:
        return "\n".join(stack or [f"{k}: {v}" for k, v in fields.items() if k != "duration_ms"])
    return "\n".join(lines + [f"at {frame.removeprefix('at ')}" for frame in frames])
