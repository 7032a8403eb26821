"""Adds one line to git's hooks, so that new commits are imported.

In a shell script the line goes first, where no `exit` or `exec` can skip it, and it leaves the
script its stdin. Any other hook moves to a folder beside the hooks' own, and a script in its place
runs it. There it has the same name, depth and neighbours as before, since hooks rely on all three.

Git waits for its hooks, and runs some for each commit of a series. So the line starts meshnode only
after the last one.
"""

import os
import re
import shlex
import sysconfig
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from meshnode.agents.setup.changes import Change, Link, Move, Receipts, Write, read
from meshnode.base import git
from meshnode.errors import InputError

# Git has no hook for after a push, but this one sees the push move a remote-tracking branch.
_REFS_HOOK = "reference-transaction"
# It gets a line of `OLD NEW REF` for each. We read them, and put them back for the script.
_READ_REFS = (
    "meshnode_refs=$(command -p cat) && "
    r"""eval "$(printf 'exec <<END\n$meshnode_refs\nEND')" && """
)
_IN_GIT_DIR = "d=$(git rev-parse --git-dir) && "
_NOT_REBASING = '[ ! -d "$d/rebase-merge" ]'
_NO_MORE_PICKS = '[ -z "$(sed -n 2p "$d/sequencer/todo")" ]'

# Each hook, with the shell's test for whether it is time to import.
HOOKS = {
    "post-commit": f"{_IN_GIT_DIR}{_NOT_REBASING} && {_NO_MORE_PICKS}",
    "post-merge": f"{_IN_GIT_DIR}{_NOT_REBASING}",
    "post-rewrite": f'{_IN_GIT_DIR}[ "$1" = rebase ] || {_NOT_REBASING}',
    "post-applypatch": f'{_IN_GIT_DIR}cmp "$d/rebase-apply/next" "$d/rebase-apply/last"',
    # A fetch moves such branches too, but to commits that no local branch has yet.
    _REFS_HOOK: (
        'echo "$meshnode_refs" | { read -r _ new ref && [ "${ref#refs/remotes/}" != "$ref" ]'
        ' && [ -n "$(git branch --contains "$new")" ]; }'
    ),
}

_SHEBANG = b"#!/bin/sh\n"
_QUIETLY = "</dev/null >/dev/null 2>&1 || true"
_MARK = "# meshnode setup git"
_ASIDE = ".before-meshnode"
_SHELL = re.compile(rb"#![ \t]*\S*/(?:env[ \t]+(?:-S[ \t]*)?)?(?:a|ba|da|k|z)?sh\s")
# A shell script that hands itself to another interpreter, which would choke on our line.
_POLYGLOT = re.compile(rb'exec\b.*\s"?\$0"?\s')


@dataclass(frozen=True, slots=True)
class _Line:
    """The `Merge` for a shell script: our one line in it."""

    hook: str  # one of `HOOKS`
    repository: str = ""  # the git folder that it is limited to, quoted, if several share the hooks
    search_path: str = ""  # an assignment that adds meshnode's folder to PATH

    @property
    def guard(self) -> str:
        """The tests that start the line, by which it is told from another repository's."""
        phase, quiet = "", ""
        if self.hook == _REFS_HOOK:  # it also runs while a repository is being made
            phase, quiet = '[ "$1" = committed ] && ', " 2>/dev/null"
        is_ours = f'[ "$(git rev-parse --git-common-dir{quiet})" -ef {self.repository} ] && '
        return phase + is_ours if self.repository else phase

    def add(self, content: bytes | None) -> bytes:
        start = self.guard + _READ_REFS if self.hook == _REFS_HOOK else self.guard
        command = f"({HOOKS[self.hook]} && {self.search_path}meshnode hook git)"
        line = os.fsencode(f"{start}{command} {_QUIETLY} {_MARK}")
        content = _SHEBANG if content is None else content
        if line in content.splitlines():
            return content
        content = self.take_out(content)
        line += b"\r\n" if b"\r\n" in content else b"\n"
        if not content.startswith(b"#!"):
            return line + content
        shebang, _, rest = content.partition(b"\n")
        return shebang + b"\n" + line + rest

    def take_out(self, content: bytes) -> bytes:
        ours = f"(?m)^{re.escape(self.guard)}.*{_MARK}\r?$\n?"
        return re.sub(os.fsencode(ours), b"", content)

    def is_blank(self, content: bytes) -> bool:
        return content == _SHEBANG


def plan(project: Path, receipts: Receipts, *, remove: bool) -> list[Change]:
    """Returns the changes that add our line to the repository's hooks, or remove it."""
    folder = (project / git.run(project, "rev-parse", "--git-path", "hooks")).resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"core.hooksPath is {folder}, which turns hooks off; unset it first")
    # Husky rewrites its `_` at each install, and has `sh` run the scripts one level up.
    is_husky = folder.name == "_" and (folder.parent.name == ".husky" or (folder / "h").exists())
    folder = folder.parent if is_husky else folder
    repository, search_path = _placement(project, folder)
    changes: list[Change] = []
    for name in HOOKS:
        if is_husky and name == _REFS_HOOK:  # Husky does not pass it on
            continue
        hook, line = folder / name, _Line(name, repository, search_path)
        try:
            if remove:
                changes += _unhook(hook, line, receipts, is_husky)
            elif is_husky or _takes_a_line(hook):
                write = receipts.plan(hook, line, remove=False)
                changes += [replace(write, is_program=True)] if write else []
            else:
                changes += _wrap(hook, line)
        except InputError as error:
            raise InputError(f"{hook}: {error}; nothing was changed, correct it first") from None
    moves = [change for change in changes if isinstance(change, Move)]
    if not moves:
        return changes
    return changes + (_unlinks(folder, moves) if remove else _links(folder, moves))


def _placement(project: Path, folder: Path) -> tuple[str, str]:
    """Returns the `repository` and the `search_path` of the lines in a folder of hooks."""
    common = (project / git.run(project, "rev-parse", "--git-common-dir")).resolve()
    trees = [project, common.parent] if common.name == ".git" else [project]
    # An editor's git often lacks the shell's PATH. Hooks that no one commits can make up for it.
    scripts = sysconfig.get_path("scripts")
    is_installed = Path(scripts, "meshnode").exists()
    search_path = f'PATH="$PATH":{_quote(scripts)} ' if is_installed else ""
    if not _is_set_for_every_repository(project):
        if folder.is_relative_to(common):
            return "", search_path
        if any(folder.is_relative_to(tree) for tree in trees):
            return "", ""
    return _quote(common), search_path


def _is_set_for_every_repository(project: Path) -> bool:
    with suppress(git.GitError):  # it is not set at all
        setting = git.run(project, "config", "--show-scope", "--type=path", "core.hooksPath")
        return setting.startswith(("global\t/", "system\t/"))
    return False


def _quote(path: Path | str) -> str:
    if "\n" in str(path):
        raise InputError(f"a hook cannot name {path}, which has a line end in it; rename it")
    return shlex.quote(str(path))


def _takes_a_line(hook: Path) -> bool:
    """Returns whether our line can go into the hook itself: it is missing, or a plain script.

    A link's target may serve other hooks, and a hook that is switched off must stay so.
    """
    if hook.is_symlink():
        return False
    content = read(hook)
    if content is None:
        return True
    is_shell = _SHELL.match(content + b"\n") if content.startswith(b"#!") else b"\0" not in content
    return bool(is_shell) and os.access(hook, os.X_OK) and not _POLYGLOT.search(content)


def _aside(folder: Path) -> Path:
    """Returns the folder to which the hooks that take no line are moved."""
    return folder.with_name(folder.name + _ASIDE)


def _wrapper(hook: Path) -> bytes:
    moved = shlex.quote(f"{_aside(hook.parent).name}/{hook.name}")
    script = f'moved=$(dirname "$0")/../{moved}\n[ ! -x "$moved" ] || exec "$moved" "$@"\n'
    return _SHEBANG + os.fsencode(script)


def _wrap(hook: Path, line: _Line) -> list[Change]:
    """Returns the changes that move a hook aside, and put a script that runs it in its place."""
    moved = _aside(hook.parent) / hook.name
    if hook.is_file() and line.add(content := read(hook)) == content:
        return []  # it was switched off since, or is a link to a hook that has the line
    if os.path.lexists(moved) and not _is_neighbour(moved, hook.parent):
        raise InputError(f"an earlier hook is still kept as {moved}")
    return [Move(hook, moved), Write(hook, None, line.add(_wrapper(hook)), is_program=True)]


def _unhook(hook: Path, line: _Line, receipts: Receipts, is_husky: bool) -> list[Change]:
    if hook.is_symlink() and not is_husky:
        return []
    write = receipts.plan(hook, line, remove=True)
    moved = _aside(hook.parent) / hook.name
    if write and write.after == _wrapper(hook) and os.path.lexists(moved):
        return [Move(moved, hook)]
    return [write] if write else []


def _link_target(folder: Path, name: str) -> str:
    return f"../{folder.name}/{name}"


def _is_neighbour(path: Path, folder: Path) -> bool:
    """Returns whether `path` is one of our links back to the hooks' own folder."""
    return path.is_symlink() and os.readlink(path) == _link_target(folder, path.name)


def _links(folder: Path, moves: list[Move]) -> list[Change]:
    """Returns links that give the moved hooks the neighbours that they had."""
    paths = [_aside(folder) / name for name in sorted(os.listdir(folder))]
    taken = {move.path for move in moves}
    return [
        Link(path, _link_target(folder, path.name))
        for path in paths
        if path not in taken and path.suffix != ".sample" and not os.path.lexists(path)
    ]


def _unlinks(folder: Path, moves: list[Move]) -> list[Change]:
    """Returns the changes that delete those links, once no moved hook is left."""
    left = sorted(set(_aside(folder).iterdir()) - {move.source for move in moves})
    links = [path for path in left if _is_neighbour(path, folder)]
    if any(path.name in HOOKS and path not in links for path in left):
        return []
    return [Link(path, None) for path in links]
