"""The commands that run on every read and edit. Importing click takes longer than they do.

Their usual spellings are handled here. Anything else, wrong usage too, is left to click.
"""

import os
import sys

from meshnode.base import system
from meshnode.base.lean_typing import Any
from meshnode.base.text import describe, one_line
from meshnode.errors import InputError, MeshnodeError

HOOK_SECONDS = 4  # agents are told to wait for 5

_OPTIONS = {"hint": ("--at",), "context": ("--at", "--kind", "--depth", "--budget")}
_NUMBERS = ("--depth", "--budget")


def run(arguments: list[str]) -> bool:
    """Carries out `hook`, `hint` or `context`. Returns False if the command is left to click."""
    folder, rest = None, arguments
    if len(rest) > 2 and rest[0] == "--dir" and rest[1]:
        folder, rest = rest[1], rest[2:]
    elif rest and rest[0].startswith("--dir=") and rest[0] != "--dir=":
        folder, rest = rest[0].removeprefix("--dir="), rest[1:]
    elif rest[:1] == ["--personal"]:
        from meshnode.local.folder import Folder

        folder, rest = str(Folder.personal().path), rest[1:]
    if _command(arguments) == "hook" and not {"-h", "--help"} & {*arguments}:
        if rest[1:] != ["git"]:
            system.interrupt_after(HOOK_SECONDS, _give_up)
        hook(rest[1:] if rest[0] == "hook" else arguments, folder)
        return True
    if rest and rest[0] in _OPTIONS and not os.environ.get("MESHNODE_INVITE"):
        return _ask(rest[0], rest[1:], folder)
    return False


def _command(arguments: list[str]) -> str | None:
    pairs = zip(["", *arguments], arguments, strict=False)
    return next((word for last, word in pairs if last != "--dir" and word[:1] != "-"), None)


def _ask(command: str, arguments: list[str], folder: str | None) -> bool:
    names, words = [], iter(arguments)
    options: dict[str, Any] = {}
    for word in words:
        if not word.startswith("-"):
            names.append(word)
        elif word in _OPTIONS[command] and (value := next(words, "")):
            options[word[2:]] = int(value) if word in _NUMBERS and _is_number(value) else value
        elif word != "--json":
            return False
    if not names or (command == "context" and len(names) > 1):
        return False
    from meshnode.local import places
    from meshnode.node import hints
    from meshnode.node.api import Node

    has_presence = command == "hint" and "at" not in options
    try:
        resolved = [places.resolve(name, folder) for name in names]
        (place, names), *others = places.by_place(resolved, folder).items()
        if others:
            return False
        with Node.open(place.folder.path, work_tree=place.work_tree) as node:
            answer = getattr(node.memory, command)(*names, **options)
            if "--json" in arguments:
                import json

                shown = hints.as_json(node, answer) if has_presence else answer.to_json()
                text = json.dumps(shown, indent=2)
            else:
                text = hints.as_text(node, answer, names) if has_presence else str(answer)
                text = place.folder.addressed(text)
    except (MeshnodeError, OSError):
        return False  # asking changes nothing, so click can try again and explain
    if text:
        print(text)
    return True


def _is_number(text: str) -> bool:
    return text.isdecimal() and len(text) < 10


def hook(arguments: list[str], folder: str | None) -> None:
    """Runs `meshnode hook`, and reports whatever goes wrong as one line on stderr.

    It never raises, since any exit status but 0 would get in the agent's way.
    """
    try:
        from meshnode.agents import hooks

        if arguments == ["git"]:
            from meshnode.agents.hooks.git_import import import_commits

            import_commits(folder)
        elif len(arguments) == 1 and arguments[0] in hooks.AGENTS:
            if output := hooks.answer(sys.stdin.buffer.read(), folder, arguments[0]):
                print(output, flush=True)
        else:
            given = describe(" ".join(arguments))
            raise InputError(f"expected {', '.join(hooks.AGENTS)} or git, not {given}")
    except (Exception, KeyboardInterrupt) as error:
        print(f"meshnode hook: {one_line(str(error) or repr(error))}", file=sys.stderr)


def _give_up(*_: object) -> None:
    os.write(2, b"meshnode hook: gave up waiting for its input or for the node\n")
    os._exit(0)
