"""Puts an agent's briefing together, within its budget: unread mail, and then the memory's news."""

from datetime import datetime

from meshnode.base.text import quoted
from meshnode.mail.api import Mail, credit
from meshnode.memory import Memory
from meshnode.memory.query.budgets import BRIEFING_TOKENS, SHORT_BRIEFING_TOKENS, tokens, unquoted
from meshnode.memory.query.hints import Hint

_MAIL_TOKENS = 150  # for the messages' lines
_MAX_MESSAGES = 4
_MAX_COUNTED = 100


def compose(memory: Memory, mail: Mail, now: datetime, short: bool) -> tuple[str, Hint]:
    """Returns the briefing's text, and the memory's part of it. A `short` one has no mail.

    The opening blocks have their own bounds, and the memory gets the room that they leave.
    """
    opening = [] if short else [block for block in (_unread(mail, now),) if block]
    budget = SHORT_BRIEFING_TOKENS if short else BRIEFING_TOKENS
    news = memory.briefing(budget=budget - sum(tokens(block) + 2 for block in opening))
    return "\n\n".join(filter(None, [*opening, str(news)])), news


def _unread(mail: Mail, now: datetime) -> str:
    """The newest unread messages, oldest first. Like a note, each is quoted whole or not at all."""
    unread, room = mail.unread(_MAX_COUNTED), _MAIL_TOKENS
    lines: list[str] = []
    for message in reversed(unread[-_MAX_MESSAGES:]):
        forms = (quoted(message.text), unquoted(message.text, "mail read"))
        for line in (f"- {each} ({credit(message, now)})" for each in forms):
            if tokens(line) < room:
                room -= tokens(line) + 1
                lines.insert(0, line)
                break
    if more := len(unread) - len(lines):
        least = "at least " if len(unread) == _MAX_COUNTED else ""
        lines.append(f"- {least}{more} more: `meshnode mail read`")
    return "\n".join(["Unread mail", *lines]) if lines else ""
