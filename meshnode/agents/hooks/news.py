"""What a source says about a file, a prompt or an error, less what the agent has been told."""

import os
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from meshnode.agents.hooks import results, told
from meshnode.agents.hooks.dialects import Action, Event
from meshnode.agents.hooks.presence import AgentPresence
from meshnode.agents.hooks.sources import File, NodeSource, Source
from meshnode.base import git, times
from meshnode.base.text import clip, one_line
from meshnode.memory.contexts import standing_of
from meshnode.memory.query.hints import FileHint, Hint
from meshnode.memory.vocabulary import OccurrenceType

if TYPE_CHECKING:
    from meshnode.memory.notes import Judged

_FILES_WITH_NEWS = 4  # in one answer; the others keep theirs for the next time
_FILES_SECONDS = 2
_MAX_MESSAGES = 4
_MESSAGE_LENGTH = 400
_TOOL_NAME_LENGTH = 100
_BACK_IN_TOUCH = "No longer cut off: notes written here, earlier ones too, are shared as usual."


def on_files(event: Event, read: Sequence[File], edited: Sequence[File]) -> list[str]:
    """Records the edits, and returns a block for each of the first files that have news."""
    for source in dict.fromkeys(each.source for each in edited):
        names = [each.name for each in edited if each.source is source]
        source.record(OccurrenceType.FILE_EDIT, [{"file": f"./{name}"} for name in names])
        if isinstance(source, NodeSource):
            AgentPresence(event, source).record(names)
    blocks: list[str] = []
    deadline = time.monotonic() + _FILES_SECONDS
    for file in dict.fromkeys([*edited, *read]):
        if block := News(event, file.source).on_file(file.name, was_edited=file in edited):
            blocks.append(block)
        if len(blocks) == _FILES_WITH_NEWS or time.monotonic() > deadline:
            break
    return blocks


class News:
    """Asks one source on behalf of one conversation. Whatever it returns counts as told."""

    def __init__(self, event: Event, source: Source) -> None:
        self._event, self._source = event, source
        self._conversation = source.conversation(event)
        self.told = told.Told(self._conversation)

    def briefing(self, short: bool) -> str:
        """Returns the briefing. Mail that is unread by now is not new at the next prompt."""
        self._claim_arrival()
        unread = () if short else self._source.unread()
        text, ids = self._source.briefed(short)
        self.told.claim([*ids, *(each.event for each in unread)])
        if isinstance(self._source, NodeSource):
            from meshnode.node.briefing import CUT_OFF

            if text.startswith(CUT_OFF):
                self.told.claim([self._contact_id(is_cut_off=True)])
        return text

    def contact(self) -> str:
        """Says that the node is cut off, or no longer is, if the agent believes otherwise."""
        if not isinstance(self._source, NodeSource):
            return ""
        line = self._source.cut_off()
        if not line and self._contact_id(is_cut_off=True) not in self.told.ids():
            return ""
        is_news = self.told.claim([self._contact_id(is_cut_off=bool(line))])
        return (line or _BACK_IN_TOUCH) if is_news else ""

    def _contact_id(self, is_cut_off: bool) -> str:
        """A fingerprint that, like a note's, starts the same in each state."""
        return self._conversation.digest("contact") + ("0" if is_cut_off else "1")

    def arrived(self) -> str:
        """Returns what the briefing has gained, if an exchange in the background brought more."""
        if isinstance(self._source, NodeSource) and self._claim_arrival():
            return self._fresh(self._source.briefing_by_others())
        return ""

    def _claim_arrival(self) -> bool:
        at = self._source.received_at() if isinstance(self._source, NodeSource) else 0
        return bool(at and self.told.claim([self._conversation.digest("arrival", str(at))]))

    def on_file(self, name: str, was_edited: bool) -> str:
        """Returns who else works on a file, its lines, and the notes now orphaned or withheld."""
        hint = self._source.hint(name, self.told.ids())
        removed, stale = [], []
        for note, was_told in self.told.withdraw(_withheld(hint)):
            if was_edited and note.state == "gone" and (was_told or self._is_committed(note)):
                removed.append(note)
            elif was_told:
                stale.append(note)
        if was_edited:  # the agent knows what it has changed, so a new state waits for a read
            hint = hint.without(self.told.in_any_state(hint.ids))
        blocks = [self._fresh(hint), told.removed(name, removed), told.withdrawn(stale)]
        if isinstance(self._source, NodeSource):
            blocks.insert(0, AgentPresence(self._event, self._source).warning(name))
        return "\n\n".join(filter(None, blocks))

    def on_prompt(self) -> str:
        """Returns the notes and decisions that bear on the prompt."""
        prompt = self._event.prompt.strip()
        return prompt and self._fresh(self._source.recall(prompt))

    def likely_files(self, known: Collection[str]) -> str:
        """Names the files that the prompt's task is likely to touch, but for the `known` ones.

        If the likeliest has been told, the rest are leftovers, and it says nothing.
        """
        prompt = self._event.prompt.strip()
        files = self._source.likely_files(prompt) if prompt else []
        ids = {self._conversation.digest(name): name for name in files if name not in known}
        if not ids or next(iter(ids)) in self.told.ids():
            return ""
        fresh = self.told.claim(ids)
        names = one_line(", ".join(name for id_, name in ids.items() if id_ in fresh))
        return names and f"Files likely to be involved, going by earlier work: {names}"

    def mail(self) -> str:
        """Returns the newest of the unread messages that are new to the agent. They stay unread."""
        unread = self._source.unread()
        fresh = self.told.claim(each.event for each in unread)
        if not (new := [each for each in unread if each.event in fresh]):
            return ""
        from meshnode.mail.api import as_line

        now = times.to_datetime(times.system_clock())
        lines = [as_line(each, now, _MESSAGE_LENGTH) for each in new[-_MAX_MESSAGES:]]
        if len(new) > _MAX_MESSAGES:
            lines.append(f"- {len(new) - _MAX_MESSAGES} more, which the `mail` tool shows")
        return "\n".join(["New mail", *lines])

    def on_error(self, output: str, files: Sequence[File]) -> str:
        """Records the cause of a tool's error, and returns what the team knows about it."""
        from meshnode.memory.query.failures import is_slip

        call = self._event.call
        if not (cause := results.cause(output)):
            return ""
        tool = clip(one_line(call.tool), _TOOL_NAME_LENGTH) or "tool"
        if call.action in (Action.READ, Action.EDIT) and not is_slip(tool, ""):
            tool = call.action.name.title()  # under this name, its error is known for a slip
        is_own = call.action not in (Action.SHELL, Action.OTHER) or is_slip(tool, cause)
        known = None if is_own else self._source.recall_error(output)
        data = {"tool": tool, "error": cause, "files": [f"./{each.name}" for each in files]}
        self._source.record(OccurrenceType.TOOL_ERROR, [data])
        return self._cures(known) if known else ""

    def _cures(self, hint: Hint) -> str:
        """Tells what is new on an error, and points once to the notes told on other occasions."""
        notes = {
            self._conversation.digest("error", each.fingerprint): each
            for topic in hint.topics
            for each in topic.relationships
            if standing_of(each.sources[0])
        }
        unseen = self.told.claim(notes)
        fresh = self.told.claim(hint.ids)
        earlier = [
            each.sources[0].id
            for key, each in notes.items()
            if key in unseen and each.fingerprint not in fresh
        ]
        blocks = [str(hint.without(hint.ids - fresh)), told.pointer(earlier)]
        return "\n\n".join(filter(None, blocks))

    def _fresh(self, hint: Hint) -> str:
        return str(hint.without(hint.ids - self.told.claim(hint.ids)))

    def _is_committed(self, note: "Judged") -> bool:
        """Whether HEAD has a note's symbol, so that it was this work tree that removed it."""
        from meshnode.code.symbols import outline

        with suppress(git.GitError):
            content = git.run(self._source.top, "show", f"HEAD:{note.subject}")
            found = outline(note.subject, os.fsencode(content), None)
            return any(each.name == note.symbol for each in found.symbols) if found else False
        return False


def _withheld(hint: Hint) -> "Sequence[Judged]":
    return hint.withheld if isinstance(hint, FileHint) else ()
