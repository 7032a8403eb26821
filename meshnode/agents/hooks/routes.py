"""The routes to a file: which files a tool's call or a prompt brings before the agent.

All paths come back absolute. Relative ones start in the current folder, which is the agent's.
"""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from meshnode.agents.hooks.dialects import Action, Call, Event, list_of, text_of
from meshnode.base.lean_typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from meshnode.agents.hooks.shell import Line

MAX_FILES = 20
_FEW_FILES = 5  # a search that finds more has not yet led to any of them
_MAX_CANDIDATES = 500

PATH_FIELDS = ("file_path", "filePath", "notebook_path", "absolute_path", "target_file", "path")
PATCH_FIELDS = ("command", "input", "patch", "patchText")
_FOLDER_FIELDS = ("workdir", "working_directory", "dir_path", "directory", "cwd")

_MENTION = r"""@?"[^"\n]{1,300}"|`[^`\n]{1,300}`|(?:\\ |[^\s"'`<>,;|])+"""
# In a search's results: `path`, `path:12:text`, or a heading such as `File: path`.
_RESULT = r'(?m)^(?:File: |<match path=")?([^\s:"][^\n:"]{0,300})(?:[:"]|$)'


class Files(NamedTuple):
    """The files of one call."""

    read: list[str]
    edited: list[str]


def line_of(call: Call) -> "Line | None":
    """Returns the command line of a call to the shell, and None for any other call."""
    if call.action is not Action.SHELL:
        return None
    from meshnode.agents.hooks import shell

    text = text_of(call.arguments, "command", "cmd")
    if words := list_of(call.arguments, "command"):
        import shlex

        text = shlex.join(map(str, words))
    return shell.parse(text, text_of(call.arguments, *_FOLDER_FIELDS) or os.curdir)


def of_call(call: Call, line: "Line | None", output: str) -> Files:
    """Returns the files that a call has shown and those that it has changed."""
    if line:
        return _of_line(line, output)
    match call.action:
        case Action.READ:
            return Files(named(call), [])
        case Action.EDIT:
            return Files([], named(call))
        case Action.SEARCH:
            listed = [each for each in list_of(call.response, "filenames") if isinstance(each, str)]
            start = text_of(call.arguments, "path", *_FOLDER_FIELDS)
            found = _found("\n".join([*listed, output]), [os.curdir, start])
            return Files(_unique([*filter(os.path.isfile, named(call)), *found]), [])
    return Files([], [])


def named(call: Call) -> list[str]:
    """Returns the files that the arguments of a call name, whether or not they exist."""
    items = [call.arguments, *list_of(call.arguments, "files", "paths", "include", "replacements")]
    names = [text_of(each, *PATH_FIELDS) if isinstance(each, dict) else each for each in items]
    if call.action is Action.EDIT and (patch := text_of(call.arguments, *PATCH_FIELDS)):
        from meshnode.agents.hooks.programs import patched

        names += patched(patch)
    return _unique(each for each in names if isinstance(each, str))


def of_prompt(event: Event, top: str) -> list[str]:
    """Returns the files that a prompt mentions, as `@path` or by a path, or has attached.

    A path may also start at `top`, the top of the work tree.
    """
    names = [*event.attachments, *islice(_mentions(event.prompt), _MAX_CANDIDATES)]
    return _unique(_first_file([name, os.path.join(top, name)]) for name in names)


def _mentions(prompt: str) -> Iterator[str]:
    for match in re.finditer(_MENTION, prompt):
        whole = match[0].replace("\\ ", " ")
        for word in dict.fromkeys([whole, *whole.split()]):
            if not {"@", ".", "/"}.isdisjoint(word.rstrip(".")) and len(word) < 1000:
                name = word.rpartition("](")[2].lstrip("([*").removeprefix("#file:")
                name = name.removeprefix("@").strip('"`').removeprefix("file://")
                name = re.split(r"[:#]", name)[0].rstrip('.!?)]*"`')  # without a line or a symbol
                yield os.path.expanduser(name) if name.startswith("~/") else name


def _of_line(line: "Line", output: str) -> Files:
    from meshnode.agents.hooks import programs

    read: list[str] = []
    edited: list[str] = []
    searched: list[str] = []
    for command in line.commands:
        use = programs.use_of(command)
        folders = _folders(programs.folder_of(command), line.last_folder)
        read += _existing(use.read, folders)
        edited += _existing(use.written, folders)
        edited += (os.path.join(folders[0], each) for each in use.removed if _is_file_name(each))
        if programs.is_search(command):
            searched += folders
    found = _found(output, searched[:_FEW_FILES]) if searched else []
    return Files(_unique([*read, *found]), _unique(edited))


def _folders(folder: str, last: str) -> list[str]:
    """Returns where a command may have run, likeliest first, if its line ends in the folder `last`.

    Claude Code names the folder in which a line has ended, and the others that in which it began.
    """
    here = os.getcwd()
    if not os.path.isdir(last) and here.endswith(os.sep + last):
        return [os.path.join(here.removesuffix(last), folder)]
    return [folder, here] if folder == last and last.startswith(os.pardir) else [folder]


def _existing(names: list[str], folders: list[str]) -> Iterator[str]:
    from meshnode.agents.hooks.shell import Pattern

    for name in names[:_MAX_CANDIDATES]:
        if isinstance(name, Pattern) and "\0" not in name + folders[0]:
            from glob import iglob

            matches = sorted(islice(iglob(name, root_dir=folders[0]), _MAX_CANDIDATES))
            yield from (_first_file([os.path.join(folders[0], each)]) for each in matches)
        else:
            yield _first_file(os.path.join(folder, name) for folder in folders)


def _is_file_name(name: str) -> bool:
    """Whether a word, which names something that has been removed, looks like one file's name."""
    return bool(os.path.splitext(name)[1]) and {"*", "?", "$", "`"}.isdisjoint(name)


def _found(results: str, folders: list[str]) -> list[str]:
    """Returns the files in the results of a search, if they are few."""
    names = dict.fromkeys(re.findall(_RESULT, results))
    if len(names) > _MAX_CANDIDATES:
        return []
    files = _unique(_first_file(os.path.join(each, name) for each in folders) for name in names)
    return files if len(files) <= _FEW_FILES else []


def _first_file(paths: Iterable[str]) -> str:
    return next(filter(os.path.isfile, paths), "")


def _unique(names: Iterable[str]) -> list[str]:
    paths = (os.path.abspath(each) for each in names if each and "\0" not in each)
    return list(dict.fromkeys(paths))[:MAX_FILES]
