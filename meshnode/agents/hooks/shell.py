"""Splits a shell's command line into its simple commands. It runs nothing and reads no file.

It knows quotes, redirections, here-documents, subshells, `cd` and `bash -c`. What only a running
shell could know, such as a variable's value, stays as it is written, and so names no file.
"""

import os
import re
from collections.abc import Iterator
from itertools import pairwise

from meshnode.base.lean_typing import NamedTuple

_MAX_LENGTH = 200_000
_MAX_TOKENS = 2000
_MAX_DEPTH = 2  # of shells inside shells

_QUOTED = r"""'[^']*+'|"(?:[^"\\]|\\.)*+"|\\."""
_TOKEN = re.compile(
    r"(?:[ \t\r]|\\\n)*+(?:#[^\n]*+|(?P<redirect>[\d&]?(?:<<<|<<-?|>>|[<>][&|]?))"
    r"|(?P<operator>&&|\|\||\|&|[;&|()\n])"
    rf"|(?P<word>(?:{_QUOTED}|`[^`]*+`|\$\((?:[^()]|\([^()]*+\))*+\)|[^\s'\"\\;&|()<>])++))",
    re.DOTALL,
)
_ASSIGNMENT = re.compile(r"[A-Za-z_]\w*=")
_SHELLS = frozenset({"bash", "dash", "sh", "zsh"})
# These stand before the command that does the work.
_PREFIXES = frozenset(
    {"!", "{", "}", "if", "then", "elif", "else", "fi", "while", "until", "do", "done"}
    | {"command", "env", "exec", "nice", "nohup", "sudo", "time", "timeout"}
)


class Pattern(str):
    """A word with a wildcard outside quotes, which the shell would replace by files' names."""

    __slots__ = ()


class Command(NamedTuple):
    """A program with its arguments."""

    program: str  # without its folder
    arguments: list[str]
    folder: str  # where it runs: absolute, or relative to where the line starts
    inputs: list[str]  # the files after `<`
    outputs: list[str]  # the files after `>` and `>>`
    documents: list[str]  # the text of its here-documents


class Line(NamedTuple):
    """A command line."""

    commands: list[Command]
    last_folder: str  # where it leaves the shell
    hides_status: bool  # a command may fail and the line still succeed, as in `make | tail`


def parse(text: str, folder: str = os.curdir, depth: int = 0) -> Line:
    """Returns the commands of a line, as far as it is well formed."""
    commands: list[Command] = []
    outer: list[str] = []
    previous, hides_status, is_hiding = folder, False, False
    for words, redirects, operator in _statements(text[:_MAX_LENGTH]):
        words = _without_prefixes(words)
        program, arguments = os.path.basename(words[0]) if words else "", words[1:]
        hides_status |= is_hiding and bool(words)
        if program in ("cd", "pushd", "popd"):
            target = next((each for each in arguments if not each.startswith("-")), None)
            if target is None and (arguments == ["-"] or program != "cd"):
                previous, folder = folder, previous
            else:
                target = os.path.expanduser("~") if target is None else target
                previous, folder = folder, os.path.normpath(os.path.join(folder, target))
        elif program in _SHELLS and depth < _MAX_DEPTH and (script := _script(arguments)):
            inner = parse(script, folder, depth + 1)
            commands += inner.commands
            hides_status |= inner.hides_status
        elif words or any(redirects.values()):
            streams = (redirects["<"], redirects[">"], redirects["<<"])
            commands.append(Command(program, arguments, folder, *streams))
        is_hiding |= bool(commands) and operator not in ("&&", "(", ")")
        if operator == "(":
            outer.append(folder)
        elif operator == ")" and outer:
            folder = outer.pop()
    return Line(commands, folder, hides_status)


def _statements(text: str) -> Iterator[tuple[list[str], dict[str, list[str]], str]]:
    """Yields each command's words, its redirections by kind, and the operator that ends it."""
    words: list[str] = []
    redirects: dict[str, list[str]] = {"<": [], ">": [], "<<": []}
    position, redirect = 0, ""
    skipped: dict[int, int] = {}  # from the end of a line to the end of its here-documents
    for _ in range(_MAX_TOKENS):
        if not (token := _TOKEN.match(text, position)):
            break
        position = token.end()
        if token["operator"]:
            yield words, redirects, token["operator"]
            words, redirects = [], {"<": [], ">": [], "<<": []}
            position = skipped.get(position, position)
        elif token["word"] and redirect in ("<<", "<<-"):
            line_end = text.find("\n", position) + 1 or len(text)
            start = skipped.get(line_end, line_end)
            closing = re.compile(rf"(?m)^\t*{re.escape(_word(token['word']))}$")
            end = closing.search(text, start)
            redirects["<<"].append(text[start : end.start() if end else None])
            skipped[line_end] = end.end() if end else len(text)
        elif token["word"] and redirect in ("<", ">", ">>", ">|"):
            redirects[redirect[0]].append(_word(token["word"]))
        elif token["word"] and not redirect:
            words.append(_word(token["word"]))
        redirect = (token["redirect"] or "").lstrip("&0123456789")
    yield words, redirects, ""


def _word(raw: str) -> str:
    """Returns a word without its quotes."""

    def unquoted(match: re.Match[str]) -> str:
        part = match[0]
        if part[0] == '"':
            return re.sub(r'\\([$`"\\])', r"\1", part[1:-1])
        return part[1:-1] if part[0] == "'" else part[1:].strip("\n")

    if raw.isalnum():
        return raw
    word = re.sub(_QUOTED, unquoted, raw, flags=re.DOTALL)
    if raw.startswith("~"):
        word = os.path.expanduser(word)
    elif raw.lstrip('"').startswith("$"):
        word = re.sub(r"^\$(?:PWD|\{PWD\}|\(pwd\))(?=/|$)", os.curdir, word)
    is_pattern = not {"*", "?"}.isdisjoint(re.sub(_QUOTED, "", raw, flags=re.DOTALL))
    return Pattern(word) if is_pattern else word


def _without_prefixes(words: list[str]) -> list[str]:
    """Drops what stands before the program: assignments, keywords, and `timeout 60` or the like."""
    for index, word in enumerate(words):
        is_option = index > 0 and (word.startswith("-") or word[:1].isdigit())
        if not (word in _PREFIXES or is_option or _ASSIGNMENT.match(word)):
            return words[index:]
    return []


def _script(arguments: list[str]) -> str:
    """Returns the text after a shell's `-c` or `-lc`."""
    for option, text in pairwise(arguments):
        if re.fullmatch(r"-[a-z]*c", option):
            return text
    return ""
