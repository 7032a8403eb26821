"""Where a hook's answers come from: a file's node, a job's peer, or the personal node.

A source is found without opening it, and opens when it is first asked.
"""

import os
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from meshnode.agents.hooks.dialects import Event
from meshnode.base.lean_typing import TYPE_CHECKING, NamedTuple
from meshnode.base.text import escape_undecoded
from meshnode.errors import InputError, PeerError, StorageError

if TYPE_CHECKING:
    from typing import TypeVar

    from meshnode.agents.hooks.conversation import Conversation
    from meshnode.ephemeral import EphemeralNode
    from meshnode.ephemeral.node import PeerMemory
    from meshnode.local.folder import Folder
    from meshnode.mail.api import Message
    from meshnode.memory import Memory
    from meshnode.memory.query.hints import Hint
    from meshnode.node.api import Node
    from meshnode.node.core import Core
    from meshnode.node.personal import PersonalNotes
    from meshnode.presence.claims import Claim

    _T = TypeVar("_T")

_ANSWER_SECONDS = 3  # a peer that has not answered in this time is taken to be away
_AWAY_SECONDS = 60  # for which hooks then do not try it


class NodeSource:
    """A node on this machine, as seen from one work tree."""

    def __init__(self, folder: "Folder", top: Path) -> None:
        self.folder, self.top = folder, top

    def conversation(self, event: Event) -> "Conversation":
        """Returns the files of the event's conversation, which are beside the log."""
        from meshnode.agents.hooks.conversation import Conversation

        return Conversation(self.folder.path / "told", event)

    @cached_property
    def _core(self) -> "Core":
        from meshnode.node.core import Core

        return Core.open(self.folder, work_tree=lambda: self.top)

    @cached_property
    def _node(self) -> "Node":
        from meshnode.node.api import Node

        return Node(self._core)

    def _hurried(self, file: str = "") -> "Node":
        """Returns the node, whose next answer does not wait for a rebuild."""
        self._core.hurry(file)
        return self._node

    def briefed(self, short: bool) -> tuple[str, set[str]]:
        text, lines = self._hurried().briefed(short)
        return text, lines.ids

    def hint(self, name: str, without: Collection[str]) -> "Hint":
        return self._hurried(name).memory.hint(f"./{name}", without=without)

    def recall(self, prompt: str) -> "Hint":
        return self._with_personal(lambda memory: memory.recall(prompt))

    def recall_error(self, error: str) -> "Hint":
        return self._with_personal(lambda memory: memory.recall_error(error))

    def _with_personal(self, question: "Callable[[Memory], Hint]") -> "Hint":
        hint, folder = question(self._hurried().memory), self.folder.personal_beside()
        return _personal_notes(folder).added_to(hint, question) if folder else hint

    def likely_files(self, prompt: str) -> list[str]:
        return self._hurried().memory.likely_files(prompt)

    def unread(self) -> "Sequence[Message]":
        return self._hurried().mail.unread()

    def claims(self) -> "Sequence[Claim]":
        return self._hurried().presence.claims()

    def member_name(self, node: bytes) -> str:
        """Returns the name of a member, or nothing if it is unknown or has been revoked."""
        member = self._core.team.member(node)
        return member.name if member and not member.revoked else ""

    def record(self, type_: str, data: Iterable[Mapping[str, object]]) -> None:
        """Stores local occurrences. A node that cannot be written still gives its notes."""
        self._core.log.hurry = None  # which is only for reading
        with suppress(StorageError):
            self._node.memory.ingest({"type": type_, "data": each} for each in data)

    def has_written_since(self, at: int) -> bool:
        """Whether this node has written a note or a decision since then."""
        from meshnode.base.times import to_datetime

        node = self._hurried()
        return bool(node.memory.notes(author=node.name, since=to_datetime(at)))

    def exchange_in_background(self, is_start: bool) -> None:
        """Sets off an exchange with the mesh's remote, if it has one and no daemon runs."""
        from meshnode.remote import absence

        if self.folder.daemon_pid() is not None or absence.is_certain(self.folder.database):
            return
        from meshnode.node.background import Occasion, request

        self._core.hurry()
        request(self._core, Occasion.START if is_start else Occasion.STOP)

    def cut_off(self) -> str:
        """Returns the briefing's line on why the node is cut off, or nothing if it is not."""
        from meshnode.node import briefing

        self._core.hurry()
        return briefing.cut_off(self._core)

    def received_at(self) -> int:
        """Returns when an exchange in the background last brought commits, or 0."""
        try:
            return self.folder.received.stat().st_mtime_ns
        except OSError:
            return 0

    def briefing_by_others(self) -> "Hint":
        """Returns the briefing's lines, less those that this node alone is the source of."""
        node = self._hurried()
        hint, name = node.memory.briefing(), node.name
        lines = (each for topic in hint.topics for each in topic.relationships)
        own = {each.fingerprint for each in lines if {s.author for s in each.sources} == {name}}
        return hint.without(own)

    def close(self) -> None:
        if "_core" in vars(self):
            self._core.close()


class PeerSource:
    """The peer of a job that has MESHNODE_INVITE. A job keeps nothing private, and has no mail."""

    def __init__(self, token: str, top: Path) -> None:
        self._token, self.top = token, top

    @cached_property
    def _folder(self) -> Path:
        """A private temporary folder, with a name that only the token's holders know."""
        from hashlib import blake2b
        from tempfile import gettempdir, mkdtemp

        from meshnode.base import system

        name = blake2b(os.fsencode(self._token), digest_size=8).hexdigest()
        folder = Path(gettempdir(), f"meshnode-told-{name}")
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if system.is_own(folder) else Path(mkdtemp(prefix="meshnode-told-"))

    def conversation(self, event: Event) -> "Conversation":
        """Returns the files of the event's conversation, which are temporary."""
        from meshnode.agents.hooks.conversation import Conversation

        return Conversation(self._folder, event)

    @cached_property
    def _node(self) -> "EphemeralNode":
        from meshnode.ephemeral import EphemeralNode

        return EphemeralNode(self._token, work_tree=self.top)

    def _ask(self, question: "Callable[[PeerMemory], _T]") -> "_T | None":
        """Returns the peer's answer, or None if its release does not know the question.

        A file marks the first attempt that has had no answer, and when it began. So a peer that is
        away holds up one hook in a minute, and not each of them.
        """
        mark, waited = self._folder / "unanswered", float("inf")
        with suppress(OSError):
            waited = time.time() - mark.stat().st_mtime
        if _ANSWER_SECONDS < waited < _AWAY_SECONDS:
            raise PeerError("the peer in MESHNODE_INVITE did not answer; it is tried each minute")
        if waited >= _AWAY_SECONDS:
            mark.touch()
        memory, answer = self._node.memory, None
        with suppress(InputError):
            answer = question(memory)
        mark.unlink(missing_ok=True)
        return answer

    def _hint(self, question: "Callable[[PeerMemory], Hint]") -> "Hint":
        return self._ask(question) or _nothing()

    def briefed(self, short: bool) -> tuple[str, set[str]]:
        from meshnode.memory.query.budgets import SHORT_BRIEFING_TOKENS

        budget = SHORT_BRIEFING_TOKENS if short else None
        hint = self._hint(lambda memory: memory.briefing(budget=budget))
        return str(hint), hint.ids

    def hint(self, name: str, without: Collection[str]) -> "Hint":
        return self._hint(lambda memory: memory.hint(f"./{name}")).without(without)

    def recall(self, prompt: str) -> "Hint":
        return self._hint(lambda memory: memory.recall(prompt))

    def recall_error(self, error: str) -> "Hint":
        return self._hint(lambda memory: memory.recall_error(error))

    def likely_files(self, prompt: str) -> list[str]:
        return self._ask(lambda memory: memory.likely_files(prompt)) or []

    def unread(self) -> "Sequence[Message]":
        return ()

    def record(self, type_: str, data: Iterable[Mapping[str, object]]) -> None:
        """Does nothing: edits and tools' errors never leave their machine."""

    def has_written_since(self, at: int) -> bool:
        return False

    def close(self) -> None:
        if "_node" in vars(self):
            self._node.close()


class PersonalSource:
    """The personal node, for an agent that works where there is no other. It records nothing."""

    def __init__(self, folder: "Folder", top: Path) -> None:
        self._folder, self.top = folder, top

    def conversation(self, event: Event) -> "Conversation":
        """Returns the files of the event's conversation, which are beside the log."""
        from meshnode.agents.hooks.conversation import Conversation

        return Conversation(self._folder.path / "told", event)

    def briefed(self, short: bool) -> tuple[str, set[str]]:
        from meshnode.node import briefing

        text, notes = briefing.without_node(_personal_notes(self._folder), short)
        return text, notes.ids

    def hint(self, name: str, without: Collection[str]) -> "Hint":
        return _nothing()

    def recall(self, prompt: str) -> "Hint":
        return _personal_notes(self._folder).added_to(_nothing(), lambda m: m.recall(prompt))

    def recall_error(self, error: str) -> "Hint":
        return _personal_notes(self._folder).added_to(_nothing(), lambda m: m.recall_error(error))

    def likely_files(self, prompt: str) -> list[str]:
        return []

    def unread(self) -> "Sequence[Message]":
        return ()

    def record(self, type_: str, data: Iterable[Mapping[str, object]]) -> None:
        """Does nothing: edits and tools' errors belong to a repository."""

    def has_written_since(self, at: int) -> bool:
        """True, so that the agent is not asked to save a lesson for a team that is not there."""
        return True

    def close(self) -> None:
        """Does nothing: each question opens and closes the node."""


def _personal_notes(folder: "Folder") -> "PersonalNotes":
    from meshnode.node.personal import PersonalNotes

    return PersonalNotes(folder, is_hurried=True)


def _nothing() -> "Hint":
    from meshnode.memory.query.hints import Hint

    return Hint((), 0)


Source = NodeSource | PeerSource | PersonalSource


class File(NamedTuple):
    """A file of a work tree that has a source."""

    source: Source
    name: str  # relative to the top

    def may_have_news(self) -> bool:
        """Whether its source must be asked about it. If not, the node can stay closed."""
        if not isinstance(source := self.source, NodeSource):
            return True
        from meshnode.agents.hooks import silence

        return not silence.is_certain(source.folder, source.top, self.name)


class Sources:
    """Finds the sources of one hook, and closes them. `chosen` is the folder that `--dir` names."""

    def __init__(self, chosen: str | None) -> None:
        self._chosen = chosen
        self._found: dict[object, Source] = {}

    @cached_property
    def home(self) -> Source | None:
        """The source of the agent's current folder."""
        from meshnode.local.folder import Folder

        if source := self._of_path(Path.cwd()):
            return source
        folder = Folder.find(self._chosen)  # that of a bare repository, or one that is named
        if folder.is_personal or not folder.has_node:
            return None
        return self._node(folder, folder.work_tree() or Path.cwd())

    @cached_property
    def personal(self) -> Source | None:
        """The personal node, to stand in for a missing `home`. A job has none."""
        from meshnode.local.folder import Folder

        folder = Folder.personal()
        return PersonalSource(folder, Path.cwd()) if not self._token and folder.has_node else None

    def of_files(self, paths: Iterable[str]) -> list[File]:
        """Returns those of some absolute paths that have a source."""
        files = []
        for path in map(Path, paths):
            if source := self._of_path(path):
                spellings = (path, path.parent.resolve() / path.name, path.resolve())
                inside = [each for each in spellings if source.top in each.parents]
                names = [escape_undecoded(str(each.relative_to(source.top))) for each in inside]
                files += [File(source, name) for name in names[:1]]
        return list(dict.fromkeys(files))

    def exchange_in_background(self, is_start: bool) -> None:
        """Sets off an exchange for the agent's node, and for the personal one."""
        from meshnode.local.folder import Folder

        nodes = [self.home]
        if self.personal:
            nodes.append(self._node(Folder.personal(), Path.cwd()))
        for source in nodes:
            if isinstance(source, NodeSource):
                with suppress(StorageError, OSError):
                    source.exchange_in_background(is_start)

    def close(self) -> None:
        for source in self._found.values():
            source.close()

    def _of_path(self, path: Path) -> Source | None:
        from meshnode.local.folder import Folder

        if self._token:
            top = _top_in_this_project(path)
            return self._found.setdefault(top, PeerSource(self._token, top)) if top else None
        found = Folder.of_file(path, self._chosen)
        return self._node(*found) if found else None

    def _node(self, folder: "Folder", top: Path) -> Source:
        return self._found.setdefault((folder, top), NodeSource(folder, top))

    @cached_property
    def _token(self) -> str:
        """The ephemeral token in MESHNODE_INVITE, which wins over any node but a chosen one."""
        if not (token := os.environ.get("MESHNODE_INVITE", "")):
            return ""
        from meshnode.local.folder import Folder
        from meshnode.team import tokens

        if self._chosen and ((named := Folder.find(self._chosen)).is_personal or named.has_node):
            return ""
        try:
            return token if tokens.decode(token).is_ephemeral else ""
        except InputError as error:
            raise InputError(f"MESHNODE_INVITE: {error}") from None


def _top_in_this_project(path: Path) -> Path | None:
    """Returns the top of the work tree around a path, if that is of the current repository."""
    from meshnode.base import git

    def outermost(path: Path) -> Path | None:
        top = git.nearest_top(path)
        while top and (outer := git.superproject(top)):
            top = outer
        return top

    here, path = Path.cwd(), path.resolve()
    ours, its = outermost(here), outermost(path)
    if ours and its and git.named_common_directory(ours) == git.named_common_directory(its):
        return its
    return (ours or here) if path.is_relative_to(ours or here) else None
