"""Reads a command that runs tests: which ones its arguments select, and what its output says.

Tests are named as in the runner's JUnit report, so that a report and a plain run resolve each
other's failures. Of an unknown command, only the same one is known to run the same tests.
"""

import ast
import posixpath
import re
import shlex
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from meshnode.memory.importers.excerpts import excerpt_failure, files_named

# The words that start each runner, and the endings of the files that it tests.
_RUNNERS = {
    r"pytest|py\.test": (".py",),
    "unittest(?: discover)?": (".py",),
    "go test": (".go",),
    "cargo (?:test|nextest run)": (".rs",),
    "(?:npm|pnpm|yarn|bun)(?: run)? test|jest|vitest(?: run)?|mocha": (
        *(".js", ".jsx", ".mjs", ".cjs", ".ts", ".tsx", ".vue"),
    ),
    "(?:mvn|gradle)w? (?:test|verify|check)": (".java", ".kt"),
    "dotnet test": (".cs",),
    "rspec": (".rb",),
    "ctest": (".c", ".cc", ".cpp", ".h", ".hpp"),
}
_LAUNCHER = r"(?:(?:python[\d.]*|uv|poetry|pdm|pipenv|hatch|coverage|npx|bundle|env|timeout) .*?)??"
# Options that change how tests are run or reported, and not which.
_HARMLESS = re.compile(
    r"-[qvxsl]+|-r\w+|-n\w+|-j\d*|--|-race|-cover|-json|-failfast|-count=\d+|--(?:quiet|verbose|"
    r"silent|exitfirst|ff|failed-first|no-header|no-fail-fast|nocapture|locked|bail|ci|runInBand|"
    r"coverage|(?:tb|colou?r|maxfail|junit-?xml|durations|cov|cov-report|timeout)(?:=.*)?)"
)
_PYTEST_VALUED = re.compile(
    r"-[pnWocr]|--(?:tb|color|maxfail|junit-?xml|durations|cov|cov-report|timeout|rootdir|dist"
    r"|basetemp|log-level|log-cli-level|capture|import-mode|numprocesses|reruns)"
)
_PYTEST_RUNS_NOTHING = re.compile(r"-h|-V|--(?:help|version|co|collect-?only|fixtures|markers)")
_PYTEST_UNKNOWABLE = re.compile(
    r"-m.*|--(?:lf|last-failed|sw|stepwise|testmon|pyargs|ignore-glob.*)"
)
_FAILED = re.compile(
    r"(?m)^(?:(?:FAILED|ERROR) (\S+\.py(?:::[^\s\[]+(?:\[.*?\])?)?)(?: - .*)?"
    r"| *--- FAIL: (\S+) .*|test (\S+) \.\.\. FAILED|(?:FAIL|ERROR): (\w+) \([\w.]+\).*)$"
)
# The line above one test's account of its failure, for pytest, Go, Cargo, unittest and Jest.
_HEADING = re.compile(
    r"(?m)^(?:_+ (?:ERROR (?:at \w+ of|collecting) )?([^_ \n].*) _+| *--- FAIL: (\S+) .*"
    r"|---- (\S+) stdout ----|(?:FAIL|ERROR): (\w+) \([\w.]+\).*|  ● (?!Console$)(.+))$"
)
_ACCOUNT_END = re.compile(
    r"(?m)^(?:={3,}|-+ (?:Captured|generated|coverage)|(?:FAIL|PASS|ok)\b| *--- (?:PASS|SKIP): "
    r"|failures:$|Ran \d+ tests? in |Test Suites: )"
)
_PYTEST_SUMMARY = re.compile(r"(?m)^(?:FAILED|ERROR) (\S+\.py(?:::[^\s\[]+(?:\[.*?\])?)?) - (.*)$")
_GO_VERBOSE = re.compile(r"(?m)^=== (?:RUN|CONT|NAME) +(\S+)\n((?:    .*\n)+)")
_PYTEST_TOTALS = re.compile(r"(?m)^=* ?(\d+ \w+(?:, \d+ \w+)*) in [\d.]+s")
_PYTEST_PROGRESS = re.compile(r"(?m)^(\S+\.py) [.sxX]*\.[.sxX]* +\[ *\d+%\]$")
_STOPPED_EARLY = re.compile(r"(?m)^!+ .* !+$")
_COULD_NOT_LOAD = re.compile(r"ImportError while loading conftest|\[(?:build|setup) failed\]")
_NOT_RUN = re.compile(
    r"(?im)^(?:error: )?usage: |error: unrecognized arguments|no tests (?:ran|found|collected)"
    r"|^error: (?:file or directory )?not found|python[\d.]*: (?:no module named|can't open)"
    r"|command not found|sh: .*: not found$|missing script|no rule to make target"
    r"|no such (?:sub)?command|flag provided but not defined|error: unexpected argument"
    r"|unknown (?:option|command)|^=* ?\d+ deselected in "
)
_MAX_USAGE_LINES = 60
_COLOUR = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|\r(?=\n)")


class Run:
    """One run of a command. `folder` is where, relative to the top of the work tree."""

    def __init__(self, command: str, output: str = "", folder: str = "") -> None:
        self.command = command
        self._output = _COLOUR.sub("", output)
        self._folder = folder
        self._runner, self._arguments = _split(command)
        self._is_pytest = self._runner.startswith("pytest")
        found = (next(filter(None, each)) for each in _FAILED.findall(self._output))
        self.failed = list(dict.fromkeys(map(self._name, found)))

    @property
    def was_misused(self) -> bool:
        """Whether it failed before any test, for a reason that is not in the code."""
        lines = self._output.splitlines()
        # In a long output such words are more likely what some test has printed.
        said = "\n".join(lines if len(lines) <= _MAX_USAGE_LINES else [lines[0], *lines[-3:]])
        return not self.failed and self.could_run and _NOT_RUN.search(said) is not None

    @property
    def account(self) -> str:
        """Its output without pytest's list of failed tests, if it has their errors in full."""
        has_errors = "\nE   " in self._output
        return _FAILED.sub("", self._output) if has_errors else self._output

    def account_of(self, test: str) -> str:
        """What it printed of one test's failure. Empty if that cannot be told from the rest."""
        return self._accounts.get(test, "")

    @property
    def first_error(self) -> str:
        """The error of the first test that has an account, even if `failed` lacks its name."""
        return next(filter(None, (excerpt_failure(text) for _, text in self._sections)), "")

    @cached_property
    def _sections(self) -> list[tuple[str, str]]:
        """Each heading's test, as the heading spells it, and the text below."""
        headings = list(_HEADING.finditer(self._output))
        ends = [each.start() for each in headings[1:]] + [len(self._output)]
        sections = []
        for heading, end in zip(headings, ends, strict=False):
            text = _ACCOUNT_END.split(self._output[heading.end() : end], maxsplit=1)[0]
            sections.append((next(filter(None, heading.groups())), text))
        return sections

    @cached_property
    def _accounts(self) -> dict[str, str]:
        accounts = {self._name(test): text for test, text in _PYTEST_SUMMARY.findall(self._output)}
        by_title: dict[str, list[str]] = {}
        for title, text in self._sections:
            by_title.setdefault(self._name(title), []).append(text)
        for test in self.failed:
            group, _, name = test.partition("::")
            titles = (test, f"{group.rpartition('.')[2]}.{name}", name)
            # Tests of one name in several modules are listed in the order of their accounts.
            texts = next(filter(None, map(by_title.get, titles)), [""])
            if (text := texts.pop(0)).strip():
                accounts[test] = text
        for test, text in _GO_VERBOSE.findall(self._output):  # with -v, it precedes the verdict
            accounts[test] = accounts.get(test, "") + text
        return accounts

    @property
    def could_run(self) -> bool:
        """False if the code was too broken for any test to run."""
        if "during collection !" in self._output:
            return False
        return bool(self.failed) or not _COULD_NOT_LOAD.search(self._output)

    @property
    def has_named_all_failures(self) -> bool:
        """Whether pytest ran all that was selected, so that what it does not list has passed."""
        totals = "".join(_PYTEST_TOTALS.findall(self._output)[-1:])
        failures = sum(map(int, re.findall(r"(\d+) (?:failed|error)", totals)))
        is_whole = "passed" in totals and not _STOPPED_EARLY.search(self._output)
        return is_whole and failures == len(self.failed)

    @property
    def traces(self) -> list[list[str]]:
        """The files in each of its stack traces, or in its compiler's errors."""
        output = self._output.partition("= warnings summary =")[0]
        parts = re.split(r"(?m)^_+ [^_ ].* _+$|^Traceback ", output)
        return list(map(files_named, parts))

    @property
    def tested_endings(self) -> tuple[str, ...]:
        """The endings of the files that it tests, if it is a known runner that ran any test."""
        if self._is_pytest and any(map(_PYTEST_RUNS_NOTHING.fullmatch, self._arguments)):
            return ()
        return _RUNNERS.get(self._runner, (".py",) if _PYTEST_TOTALS.search(self._output) else ())

    def includes(self, command: str) -> bool:
        """Whether it ran all that another command does."""
        runner, arguments = _split(command)
        ours, theirs = _selecting(self._arguments), _selecting(arguments)
        if runner != self._runner:
            return False
        return ours == theirs or (bool(runner) and self._is_whole_suite)

    def selects(self, test: str, files: Iterable[str]) -> bool | None:
        """Whether it ran a test that is blamed on these files. None if that cannot be told."""
        is_python = bool(re.match(r"(?:[\w-]+\.)*(?:test\w*|\w+_tests?)(?:\.\w+)*(?:::|$)", test))
        if self._is_pytest and is_python and ("." in test or "::" in test):
            return bool(self.tested_endings) and self._pytest_selects(test)
        if not self._runner and " deselected" not in self._output:  # such as `make test`
            modules = map(self._name, _PYTEST_PROGRESS.findall(self._output))
            return any(_is_within(test, module) for module in modules) or None
        if self._is_whole_suite and any(file.endswith(self.tested_endings) for file in files):
            return True
        name = re.escape(test.rpartition("::")[2])
        if re.search(rf"(?m)--- PASS: {name} |^test (?:\S+::)?{name} \.\.\. ok$", self._output):
            return True
        return False if self.is_narrowed else None

    @property
    def is_narrowed(self) -> bool:
        """Whether it is a known runner, told to run only some of the tests."""
        return bool(self._runner) and not self._is_whole_suite

    @property
    def _is_whole_suite(self) -> bool:
        selecting = _selecting(self._arguments)
        if self._runner == "go test":
            return selecting == ["./..."] and not self._folder
        if self._is_pytest and selecting in (["."], ["tests"], ["tests/"]):
            return not self._folder
        return not self._folder and selecting in ([], ["--workspace"], ["--all"])

    def _pytest_selects(self, test: str) -> bool:
        paths, words = [], iter(self._arguments)
        for word in words:
            option, _, value = word.partition("=")
            if _PYTEST_UNKNOWABLE.fullmatch(word):
                return False
            if word.startswith("-k") or re.fullmatch("-[qvxs]+k", word):
                expression = word.partition("k")[2].removeprefix("=") or next(words, "")
                if "::" in test and not _matches(expression, test):
                    return False
            elif option in ("--ignore", "--deselect"):
                if _is_within(test, self._name(value or next(words, ""), is_path=True)):
                    return False
            elif _PYTEST_VALUED.fullmatch(word):
                next(words, "")
            elif not word.startswith("-"):
                paths.append(word)
        places = [self._name(path, is_path=True) for path in paths or ["."]]
        # A module that did not load is mended once any test in it runs.
        return any(
            _is_within(test, p) or ("::" not in test and _is_within(p, test)) for p in places
        )

    def _name(self, given: str, is_path: bool = False) -> str:
        """`tests/test_a.py::TestB::test_c` as `tests.test_a.TestB::test_c`. Others stay."""
        address, bracket, parameters = given.partition("[")
        path, *inner = address.split("::")
        if not is_path and not path.endswith(".py"):
            return given
        path = posixpath.normpath(posixpath.join(self._folder, path)).removesuffix(".py")
        group = ".".join([*path.split("/"), *inner[:-1]]).strip(".")
        return f"{group}::{inner[-1]}{bracket}{parameters}" if inner else group


def folder_in(top: Path | None) -> str:
    """The current folder, relative to the top of the work tree. Empty there, and outside."""
    with suppress(OSError, ValueError):
        if top:
            return "/".join(Path.cwd().resolve().relative_to(top.resolve()).parts)
    return ""


def is_same_test(one: str, other: str) -> bool:
    """Whether two names mean one test. One may lack the other's folders or package."""
    short, long = sorted((one, other), key=len)
    return long == short or long.endswith((f".{short}", f"::{short}"))


def _is_within(test: str, place: str) -> bool:
    """Whether a test is the one named `place`, or in that folder, module or class."""
    test, place = test.replace("::", "."), place.replace("::", ".")
    return not place or test == place or test.startswith((f"{place}.", f"{place}["))


def _split(command: str) -> tuple[str, list[str]]:
    """A command's runner, as its key in `_RUNNERS`, and its arguments. Or else all its words."""
    try:
        words = shlex.split(command)
    except ValueError:
        words = command.split()
    plain = [posixpath.basename(word) for word in words[:12]]
    for runner in _RUNNERS:
        for end in range(1, len(plain) + 1):
            start = " ".join(plain[:end])
            if re.fullmatch(rf"{_LAUNCHER}(?<!\S)(?<!--with )(?:{runner})", start):
                return runner, words[end:]
    return "", words


def _selecting(arguments: Sequence[str]) -> list[str]:
    joined = re.sub(r"(?<!\S)(?:-[pnW]|--tb|--maxfail|--junit-?xml) \S+", "", " ".join(arguments))
    return [word for word in joined.split() if not _HARMLESS.fullmatch(word)]


def _matches(expression: str, test: str) -> bool:
    """Whether pytest's `-k` expression selects a test."""

    def found(word: re.Match[str]) -> str:
        is_operator = word[0] in ("and", "or", "not")
        return word[0] if is_operator else str(word[0].lower() in test.lower())

    def value(node: ast.expr) -> bool:
        match node:
            case ast.BoolOp(operator, values):
                return (all if isinstance(operator, ast.And) else any)(map(value, values))
            case ast.UnaryOp(_, operand):
                return not value(operand)
        return isinstance(node, ast.Constant) and node.value is True

    with suppress(SyntaxError, RecursionError, MemoryError):
        return value(ast.parse(re.sub(r"[^\s()]+", found, expression).strip(), mode="eval").body)
    return not expression.strip()
