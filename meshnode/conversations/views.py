"""Conversations as JSON, for the HTTP API and the command line."""

from functools import cache
from typing import TYPE_CHECKING, Any

from meshnode.base import times
from meshnode.conversations import prompts, summaries
from meshnode.conversations.model import Alternative, Header, Summary, depth_of

if TYPE_CHECKING:  # the command line imports this module whatever it is to do
    from meshnode.conversations.api import Conversations
    from meshnode.conversations.chat import Chat
    from meshnode.conversations.episodes import Episode

Json = dict[str, Any]


def header(every: "Conversations", shown: Header) -> Json:
    """A conversation's header as JSON, with its owner's name."""
    return {
        "id": shown.id,
        "title": shown.title,
        "ownerId": shown.owner,
        "owner": every.label(shown.owner),
        "shared": shown.is_shared,
        "status": "archived" if shown.is_archived else "active",
        "processId": shown.process_id or None,
        "extractionToolId": shown.extraction_tool_id or None,
        "parentConversationId": shown.parent_id or None,
        "forkOriginTurnId": shown.origin_turn or None,
        "createdAt": times.format_time(shown.created_at),
        "updatedAt": times.format_time(shown.stamp or shown.created_at),
    }


def alternative(shown: Alternative) -> Json:
    """An alternative as JSON, without what depends on the tree."""
    return {
        "id": shown.id,
        "turnId": shown.turn,
        "speaker": shown.speaker,
        "content": shown.text,
        "authorId": shown.author,
        "processId": shown.process_id or None,
        "runId": shown.run_id or None,
        "inputContext": {"parentAlternativeId": shown.parent or None},
        "createdAt": times.format_time(shown.created_at),
    }


class Turns:
    """Makes JSON of a conversation's turns, all from one snapshot of its tree."""

    def __init__(self, every: "Conversations", chat: "Chat") -> None:
        self.tree = chat.tree()
        self._every, self._chat = every, chat
        self._episodes = chat.episode_ids()
        self._label = cache(every.label)

    def whole(self) -> Json:
        """The header, every turn, and the active path."""
        return {
            "conversation": header(self._every, self._chat.header),
            "turns": [self.turn(each) for each in self.tree.turns],
            "activePath": [{"turnId": a.turn, "alternativeId": a.id} for a in self.tree.path],
        }

    def turn(self, id: str) -> Json:
        """One turn, with all of its alternatives."""
        tree, active = self.tree, self.tree.active[id]
        return {
            "id": id,
            "parentTurnId": tree.parent_turn(id) or None,
            "sequence": depth_of(id),
            "speaker": active.speaker,
            "isReference": active.is_reference,
            "alternatives": [self.alternative(each) for each in tree.turns[id]],
        }

    def alternative(self, shown: Alternative) -> Json:
        """One alternative, with its author's name, its status and its episode."""
        return alternative(shown) | {
            "author": self._label(shown.author),
            "isActive": self.tree.is_active(shown),
            "cacheStatus": self.tree.status(shown),
            "followsSelection": self.tree.follows_selection(shown),
            "error": shown.problem(self.tree.now) or None,
            "episodeId": self._episodes.get(shown.id),
        }


def summary(shown: Summary) -> Json:
    """A summary as JSON, with its size and any warnings."""
    return {
        "id": shown.id,
        "content": shown.text,
        "method": shown.method,
        "compressionLevel": shown.level,
        "firstTurn": shown.first,
        "lastTurn": shown.last,
        "anchorAlternativeId": shown.anchor,
        "sources": shown.sources,
        "tokens": prompts.tokens(shown.text),
        "compressionRatio": round(summaries.ratio(shown), 2),
        "informationLossScore": shown.similarity,
        "warnings": summaries.warnings(shown),
        "createdAt": times.format_time(shown.created_at),
    }


def episode(shown: "Episode") -> Json:
    """An episode as JSON."""
    return {
        **shown.details,
        "episodeId": shown.id,
        "source": shown.source,
        "conversationId": shown.conversation or None,
        "content": shown.text,
        "private": bool(shown.owner),
        "createdAt": times.format_time(shown.at),
    }
