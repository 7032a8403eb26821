"""What the usual programs of a shell do with the files that they are given."""

import os
import re

from meshnode.agents.hooks.shell import Command, Pattern
from meshnode.base.lean_typing import NamedTuple

_VIEWERS = "cat bat batcat head tail less more nl tac cut sort uniq diff column od xxd strings"
_SEARCHERS = "grep egrep fgrep rg ag ack"
_FILTERS = "sed gsed awk gawk jq yq"
_FILE_TOOLS = "tee cp mv rm touch mkdir patch apply_patch"
_BUILTINS = "echo printf ls find fd tree wc pwd stat file which tr true : sleep test [ export set"
_GIT_VIEWERS = frozenset({"diff", "show", "log", "blame", "grep"})
_INTERPRETER = r"python[\d.]*|node|ruby|perl"

# The options whose value is the next word. With those of the first set, no operand is the script.
_SCRIPT_OPTIONS = frozenset({"-e", "-f", "--regexp", "--expression", "--file"})
_SEARCH_OPTIONS = frozenset(
    {"-A", "-B", "-C", "-m", "-g", "-t", "-T", "--glob", "--type", "--include", "--exclude"}
)
_AWK_OPTIONS = frozenset({"-F", "-v"})

PATCHED = r"(?m)^(?:\*\*\* (?:(?:Add|Update|Delete) File|Move to): |\+\+\+ b/)([^\t\r\n]+)"
_QUOTED_PATH = r"""["']([\w./-]+\.\w+)["']"""


class Use(NamedTuple):
    """The files that a command names, relative to its folder."""

    read: list[str]
    written: list[str]
    removed: list[str]


def use_of(command: Command) -> Use:
    """Returns the files that a command shows, writes and removes. Running a file is none of these.

    Some may be no files at all, such as an option's value.
    """
    program, arguments = _program(command)
    # What a build or a test prints into a file is no edit.
    use = Use([*command.inputs], [*command.outputs] if is_plain(command) else [], [])
    if program in _VIEWERS.split():
        use.read.extend(_operands(arguments))
    elif is_search(command):
        use.read.extend(_after_script(arguments, _SEARCH_OPTIONS))
    elif program in _FILTERS.split() or (program == "perl" and _is_in_place(arguments)):
        files = use.written if _is_in_place(arguments) else use.read
        files.extend(_after_script(arguments, _AWK_OPTIONS))
    elif program == "tee":
        use.written.extend(_operands(arguments))
    elif program in ("cp", "mv", "git mv"):
        use.written.extend(_operands(arguments)[-1:])
        use.removed.extend(_operands(arguments)[:-1] if program != "cp" else ())
    elif program in ("rm", "git rm"):
        use.removed.extend(_operands(arguments))
    elif program in ("patch", "apply_patch", "git apply"):
        use.written.extend(patched("\n".join([*arguments, *command.documents])))
    elif program.removeprefix("git ") in _GIT_VIEWERS:
        use.read.extend(_without_revision(each) for each in _operands(arguments))
    elif re.fullmatch(_INTERPRETER, program):
        use.read.extend(re.findall(_QUOTED_PATH, "\n".join([*arguments, *command.documents])))
    return use


def folder_of(command: Command) -> str:
    """Returns the folder that a command's files are relative to."""
    if command.program == "git" and command.arguments[:1] == ["-C"]:
        return os.path.join(command.folder, *command.arguments[1:2])
    return command.folder


def patched(patch: str) -> list[str]:
    """Returns the files of a patch, in the form of Codex or of git."""
    return [each.strip() for each in re.findall(PATCHED, patch)]


def is_search(command: Command) -> bool:
    """Whether it prints the lines, or the files, that match a pattern."""
    return _program(command)[0].removeprefix("git ") in _SEARCHERS.split()


def is_plain(command: Command) -> bool:
    """Whether it only shows or handles files, so that an error in its output is some file's text.

    The others do work that can fail and be mended, such as a build or a test.
    """
    program, arguments = _program(command)
    if program.startswith("git "):
        return program.removeprefix("git ") in {*_GIT_VIEWERS, "status", "branch", "ls-files"}
    plain = f"{_VIEWERS} {_SEARCHERS} {_FILTERS} {_FILE_TOOLS} {_BUILTINS} xargs for meshnode"
    return program in ("", *plain.split()) or (program == "perl" and _is_in_place(arguments))


def _program(command: Command) -> tuple[str, list[str]]:
    """Returns a command's program and arguments. Git's subcommand counts as part of the program."""
    if command.program == "git":
        words = iter(command.arguments)
        for word in words:
            if word in ("-C", "-c"):
                next(words, None)
            elif not word.startswith("-"):
                return f"git {word}", list(words)
    return command.program, command.arguments


def _operands(arguments: list[str], with_value: frozenset[str] = frozenset()) -> list[str]:
    operands, words = [], iter(arguments)
    for word in words:
        if word == "--":
            operands += list(words)
        elif word in with_value:
            next(words, None)
        elif word and not word.startswith("-"):
            operands.append(word)
    return operands


def _after_script(arguments: list[str], with_value: frozenset[str]) -> list[str]:
    """Returns the operands after the pattern or script, which is first unless an option has it."""
    operands = _operands(arguments, with_value | _SCRIPT_OPTIONS)
    has_option = any(each.partition("=")[0] in _SCRIPT_OPTIONS for each in arguments)
    return operands if has_option else operands[1:]


def _is_in_place(arguments: list[str]) -> bool:
    return any(re.match(r"-[0-9Enprsz]*i|--in-?place", each) for each in arguments)


def _without_revision(word: str) -> str:
    """Returns the path in `HEAD:path`."""
    return word if isinstance(word, Pattern) else word.rpartition(":")[2]
