"""The hooks and commands that agents run all the time, as whole processes, beside bare Python.

Each runs the installed `meshnode` script, and takes turns with `python -c pass` in the same
environment. All bytecode is compiled, and no daemon runs.

The work tree is a clone of HISTORY if that names a repository. Otherwise it has the 2,000 files of
10,000 generated commits, whose messages are drawn from a few words for each file, and the busiest
is a copy of `configparser.py`. The busiest Python file has a note on each of four symbols, one of
which has changed since. The 200 notes of `prompts.py` are on other subjects. The file with no notes
is the Python file of median activity, with the text of `textwrap.py`.

Each round is a new conversation of Claude Code, in the order of `_conversation`. The edit changes
the busiest file, so no round meets the log or the file as the one before it did. The output of
every process is checked. A first round fills the caches and is not counted.
"""

import configparser
import json
import os
import random
import subprocess
import sys
import sysconfig
import textwrap
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import histories, prompts
from benchmarks.timing import Row, repeats, scratch
from meshnode import Node
from meshnode.base import git
from meshnode.code.tree import WorkTree

ROUNDS = 31
SCRIPT = str(Path(sysconfig.get_path("scripts"), "meshnode"))

_COMMITS = 10_000
_BARE = "`python -c pass`"
_NOTES = (
    "Callers rely on the order of its results, so never sort them here",
    "It runs before the settings are loaded, and must not read them",
    "Returns None for an empty input, which two plugins depend on",
    "The retry budget is spent twice if a lease expires during the handover",
)
_PROMPT = "Why is the retry budget spent twice when a lease expires during the handover?"


class Project(NamedTuple):
    """A work tree with a node."""

    top: Path
    commits: int
    busiest: str
    plain: str  # a file that has no notes
    task: str  # the subject of a commit, for which `locate` names files


class Step(NamedTuple):
    """One process of a round."""

    measure: str
    target: float | None
    command: list[str]
    event: dict[str, object]
    expected: tuple[str, ...] = ()  # parts of its output; with none, it must print nothing


def rows() -> Iterator[Row]:
    samples: dict[tuple[str, float | None], list[float]] = defaultdict(list)
    with scratch() as folder:
        project = prepare(folder / "project")
        environment = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        for number in range(1 + repeats(ROUNDS)):
            for step in _conversation(project, number):
                elapsed = _run(step, project.top, environment)
                samples[step.measure, step.target] += [elapsed] if number else []
    bare = samples.pop((_BARE, None))
    for (measure, target), ours in samples.items():
        yield Row(measure, ours, _BARE, bare, target)


def _conversation(project: Project, number: int) -> Iterator[Step]:
    def hook(measure: str, target: float | None, *expected: str, **fields: object) -> Step:
        event = {"hook_event_name": "PostToolUse", "session_id": str(number), "cwd": str(top)}
        return Step(measure, target, [SCRIPT, "hook", "claude"], event | fields, expected)

    def use(tool: str, file: str, **more: str) -> dict[str, object]:
        return {"tool_name": tool, "tool_input": {"file_path": str(top / file), **more}}

    top, busiest = project.top, project.busiest
    where = f"the busiest file of {project.commits:,} commits"
    bare = Step(_BARE, None, [sys.executable, "-c", "pass"], {})
    hint = (*_NOTES, "has changed since")
    command = {"tool_input": {"command": "make test"}, "tool_response": {"stdout": "12 passed"}}
    prompt = {"hook_event_name": "UserPromptSubmit", "prompt": f"{project.task}. {_PROMPT}"}
    old, new = (f"# Edited {each} times." for each in (number, number + 1))

    yield bare
    yield hook("A silent hook: a command with no file", 2.5, tool_name="Bash", **command)
    yield hook("A silent hook: a read of a file with no notes", 2.5, **use("Read", project.plain))
    with (top / project.plain).open("a") as file:
        file.write(f"{new}\n")
    yield hook("The same, of content that no hook has parsed", 2.5, **use("Read", project.plain))
    yield hook(f"A hook that gives a hint, on {where}", 3.5, *hint, **use("Read", busiest))
    yield bare
    yield hook("A silent hook: a read whose notes were told", 2.5, **use("Read", busiest))
    (top / busiest).write_text((top / busiest).read_text().replace(old, new))
    edit = use("Edit", busiest, old_string=old, new_string=new)
    yield hook("A silent hook: an edit, which it records", 2.5, **edit)
    yield hook("A silent hook: the end of a turn", 2.5, hook_event_name="Stop")
    yield hook("A silent hook: the end of a conversation", None, hook_event_name="SessionEnd")
    yield bare
    told = (_NOTES[-1], "Files likely")
    prompt["session_id"] = f"{number} again"
    yield hook("A prompt's hook, with recall and `locate`", 7, *told, **prompt)
    for name in ("hint", "context"):
        yield Step(f"`{name}`, on {where}", None, [SCRIPT, name, busiest], {}, (_NOTES[0],))


def _run(step: Step, top: Path, environment: dict[str, str]) -> float:
    request, started = json.dumps(step.event), time.perf_counter()
    result = subprocess.run(
        step.command, input=request, cwd=top, env=environment, capture_output=True, text=True
    )
    elapsed = time.perf_counter() - started
    is_right = all(each in result.stdout for each in step.expected)
    if result.returncode or result.stderr or not is_right or (result.stdout and not step.expected):
        raise AssertionError(f"{step.measure}: expected {step.expected}, got {result}")
    return elapsed


def prepare(top: Path) -> Project:
    history, repository = histories.commits(_COMMITS), os.environ.get("HISTORY", "")
    changes = Counter(file for each in history for file in each["data"]["files"])
    if os.path.isdir(repository):
        git.run(top.parent, "clone", "--quiet", os.path.abspath(repository), str(top))
    else:
        _fill(top, history, [file for file, _ in changes.most_common()])
    files = [f for f, _ in changes.most_common() if f.endswith(".py") and (top / f).is_file()]
    busiest, source, plain = files[0], top / files[0], files[len(files) // 2]
    (top / plain).write_text(Path(textwrap.__file__).read_text())
    outline = WorkTree(top).outline(busiest)
    assert outline
    lines = source.read_text().splitlines(keepends=True)
    functions = [each for each in outline.symbols if "def " in lines[each.first_line - 1]]
    symbols = functions[: len(_NOTES)]
    with Node.init(name="bench", work_tree=top) as node:
        node.memory.ingest(history)
        prompts.teach(node, prompts.cases())
        for text, symbol in zip(_NOTES, symbols, strict=True):
            node.memory.learn(text, subject=f"{busiest}::{symbol.name}")
        first = lines[symbols[1].first_line - 1]
        indent = first.removesuffix(first.lstrip())
        lines.insert(symbols[1].last_line, f"{indent}    raise NotImplementedError\n")
        source.write_text("".join([*lines, "# Edited 0 times.\n"]))
        subjects = (each["data"]["message"].partition("\n")[0] for each in reversed(history))
        task = next(each for each in subjects if node.memory.likely_files(f"{each}. {_PROMPT}"))
    return Project(top, len(history), busiest, plain, task)


def _fill(top: Path, history: list[histories.Commit], files: list[str]) -> None:
    """Commits the files of a generated history, and gives its commits words."""
    source = Path(configparser.__file__).read_text()
    chance = random.Random(0)
    notes = " ".join(case.note for case in prompts.cases())
    words = sorted({each for each in notes.split() if each.isalpha() and len(each) > 4})
    topics = {file: chance.sample(words, 6) for file in files}
    for data in (each["data"] for each in history):
        data["message"] = " ".join(["Fix", *chance.sample(topics[data["files"][0]], 4)])
    for file in files:
        (top / file).parent.mkdir(parents=True, exist_ok=True)
        (top / file).write_text(source if file == files[0] else "def main():\n    return 0\n")
    git.run(top, "init")
    git.run(top, "add", ".")
    git.run(top, "-c", "user.name=A", "-c", "user.email=a@example.com", "commit", "-m", "Start")
