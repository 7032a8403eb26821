"""Presence in the hooks: records an agent's edits, and tells it who else is at work on a file."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from meshnode.agents.hooks.conversation import short_hash
from meshnode.agents.hooks.dialects import Event
from meshnode.agents.hooks.sources import NodeSource
from meshnode.agents.hooks.told import Told
from meshnode.base import git, times
from meshnode.base.text import clip, one_line
from meshnode.code.tree import WorkTree, is_inside
from meshnode.errors import StorageError
from meshnode.presence.edits import HERE, MAX_NAME_LENGTH, Edit, EditStore
from meshnode.presence.wording import agent_name, claim_line

_MAX_LINES = 3  # for one file; the others come with the next time


class AgentPresence:
    """One conversation's part in the presence of one node's agents."""

    def __init__(self, event: Event, source: NodeSource) -> None:
        self._event, self._source = event, source
        self._store, self._now = EditStore(source.folder.presence), times.system_clock()
        self._tree = str(source.top).encode(errors="replace").decode()
        # A subagent's id starts with that of the conversation that it works for.
        self._parent = short_hash(event.conversation or event.agent)
        self._id = self._parent + (event.subagent and short_hash(event.subagent))

    def record(self, files: Sequence[str]) -> None:
        """Records the edits of these files, but for ignored ones, and wakes the daemon."""
        from meshnode.agents.hooks.edited_symbols import edited_symbols

        tree = WorkTree(self._source.top, self._source.folder.path / "cache")
        branch, edits = _name(tree.branch or ""), []
        # A scratch file that has come and gone is no news. One that git knew is.
        files = [each for each in files if tree.has(each) or tree.is_committed(each)]
        for file in _not_ignored(tree, files):
            symbols = tuple(map(_name, edited_symbols(self._event.call, tree, file)))
            agent = self._event.agent
            edits.append(Edit(HERE, self._id, agent, branch, file, symbols, self._now, self._tree))
        if edits:
            with suppress(StorageError):
                self._store.record(edits, self._now)
                self._source.folder.ring()

    def end(self) -> None:
        """Records that this conversation has ended."""
        self._end(self._parent)

    def end_cleared(self) -> None:
        """Records the end of the conversation that this one replaces: the last to edit here."""
        edits = self._store.current(self._now, HERE)
        if last := next(filter(self._is_like_this_agent, edits), None):
            self._end(last.conversation[: len(self._parent)])

    def _end(self, parent: str) -> None:
        ids = {each.conversation for each in self._store.current(self._now, HERE)}
        with suppress(StorageError):
            self._store.end([each for each in ids if each.startswith(parent)], self._now)

    def warning(self, file: str) -> str:
        """Returns the others' claims and recent edits of a file, if they are news."""
        conversation = self._source.conversation(self._event)
        lines = {
            conversation.digest("claim", each.id): claim_line(each, self._now)
            for each in self._source.claims()
            if each.covers(file) and not each.is_held_by(self._source.top, self._event.agent)
        }
        for edit in self._store.current(self._now):
            if edit.file == file and not self._is_own(edit) and (line := self._line(edit)):
                lines.setdefault(conversation.digest("edit", edit.conversation, file), line)
        if not lines:
            return ""
        told = Told(conversation)
        known = told.ids()
        fresh = told.claim([each for each in lines if each not in known][:_MAX_LINES])
        said = dict.fromkeys(line for each, line in lines.items() if each in fresh)
        return "\n".join([f"Others at work on {one_line(file)}", *said]) if said else ""

    def _is_own(self, edit: Edit) -> bool:
        """Whether this agent made it: itself, by a subagent, or in a conversation now closed."""
        if edit.node != HERE:
            return False
        is_related = edit.conversation.startswith(self._parent) and edit.tree == self._tree
        is_earlier = edit.has_ended and self._is_like_this_agent(edit)
        return edit.conversation == self._id or is_related or is_earlier

    def _is_like_this_agent(self, edit: Edit) -> bool:
        return (edit.tree, edit.agent) == (self._tree, self._event.agent)

    def _line(self, edit: Edit) -> str:
        """Words an edit, unless it is that of a node which is no member now."""
        agent = agent_name(edit.agent)
        places = [f"on branch {edit.branch}"] if edit.branch else []
        if edit.node == HERE:
            who = f"{'Another ' if edit.agent == self._event.agent else ''}{agent} on this machine"
            places.append("in this work tree" if edit.tree == self._tree else f"in {edit.tree}")
        elif member := self._source.member_name(edit.node):
            who = f"{member}'s {agent}"
        else:
            return ""
        what = ", ".join(f"`{each}`" for each in edit.symbols) or "it"
        age = times.format_age(self._now - edit.at)
        return one_line(", ".join([f"- {who} edited {what} {age}", *places]))


def _name(text: str) -> str:
    return clip(one_line(text), MAX_NAME_LENGTH)


def _not_ignored(tree: WorkTree, files: Sequence[str]) -> list[str]:
    """Returns the files that git does not ignore. Where it cannot tell, it leaves them out."""
    if len(files) == 1 and tree.is_tracked(files[0]):  # the usual edit, which so needs no git
        return [*files]
    top = tree.top
    by_repository: dict[Path | None, list[str]] = {}
    for file in filter(is_inside, files):
        by_repository.setdefault(git.nearest_top((top / file).parent), []).append(file)
    shown = by_repository.pop(None, [])
    for repository, names in by_repository.items():
        assert repository is not None
        with suppress(git.GitError):
            ignored = git.ignored(repository, [str(top / name) for name in names])
            shown += [name for name in names if str(top / name) not in ignored]
    return shown
