"""Puts an agent's briefing together, within its budget: mail, claims, news and personal notes."""

from collections.abc import Callable
from datetime import datetime
from typing import TYPE_CHECKING

from meshnode.base import times
from meshnode.base.text import quoted
from meshnode.local import cutoff
from meshnode.mail.api import Mail, credit
from meshnode.memory import Memory
from meshnode.memory.query.budgets import BRIEFING_TOKENS, SHORT_BRIEFING_TOKENS, tokens, unquoted
from meshnode.memory.query.hints import Hint
from meshnode.node.core import Core
from meshnode.presence import claims
from meshnode.presence.wording import claim_line

if TYPE_CHECKING:
    from meshnode.node.personal import PersonalNotes

CUT_OFF = "Cut off: "

_PERSONAL_SHARE = 0.4  # of the room, if the repository's news could fill all of it
_MORE_PERSONAL = "More personal notes: `meshnode --personal notes`"
_MAIL_TOKENS = 150  # for the messages' lines
_CLAIMS_SHARE = 0.3  # of the budget, for the claims' lines
_MAX_MESSAGES = 4
_MAX_COUNTED = 100


def compose(
    core: Core, memory: Memory, mail: Mail, short: bool, with_personal: bool = True
) -> tuple[str, Hint]:
    """Returns the briefing's text, and the notes and other lines in it. A `short` one has no mail.

    The opening blocks have their own bounds, and the memory gets the room that they leave.
    """
    now = times.to_datetime(core.log.clock())
    blocks = (cut_off(core), "" if short else _unread(mail, now), _claimed(core, now, short))
    opening = [block for block in blocks if block]
    room = _budget(short) - sum(tokens(block) + 2 for block in opening)
    if with_personal and (folder := core.folder.personal_beside()):
        from meshnode.node.personal import PersonalNotes

        personal = PersonalNotes(folder, core.log.clock, is_hurried=core.log.hurry is not None)
        body, news = _with_personal(lambda budget: memory.briefing(budget=budget), personal, room)
    else:
        news = memory.briefing(budget=room)
        body = str(news)
    return "\n\n".join(filter(None, [*opening, body])), news


def without_node(personal: "PersonalNotes", short: bool) -> tuple[str, Hint]:
    """As `compose`, for a repository that has no node."""
    return _with_personal(lambda budget: Hint((), 0), personal, _budget(short))


def _budget(short: bool) -> int:
    return SHORT_BRIEFING_TOKENS if short else BRIEFING_TOKENS


def _with_personal(
    news_within: Callable[[int], Hint], personal: "PersonalNotes", room: int
) -> tuple[str, Hint]:
    """The repository's news, and then personal notes, which get a share and whatever is left."""
    from meshnode.memory.query.briefings import Briefing
    from meshnode.node.personal import UNREADABLE

    candidates = personal.for_briefing()

    def block(budget: int) -> tuple[str, Hint]:
        own = candidates.within(budget)
        if personal.has_failed:
            return UNREADABLE, own
        if len(own.ids) == len(candidates.lines) and not candidates.has_more:
            return str(own), own
        own = candidates.within(budget - tokens(_MORE_PERSONAL) - 1)
        return f"{own}\n{_MORE_PERSONAL}".lstrip(), own

    reserved = tokens(block(int(room * _PERSONAL_SHARE))[0])
    news = news_within(room - (reserved and reserved + 2))
    text, own = block(room - tokens(str(news)) - 2)
    both = Briefing((*news.topics, *own.topics), news.at or own.at)
    return "\n\n".join(filter(None, [str(news), text])), both


def cut_off(core: Core) -> str:
    """A line that says why the memory may be out of date, or nothing."""
    cause = core.folder.addressed(cutoff.read(core.folder, core.team).cause)
    return cause and f"{CUT_OFF}{cause}. Notes may be missing, and new ones stay here."


def _claimed(core: Core, now: datetime, short: bool) -> str:
    """The claims of other work trees, earliest first. A reason that does not fit is left out."""
    at, room = times.from_datetime(now), int(_budget(short) * _CLAIMS_SHARE)
    top = core.work_tree()
    others = [each for each in claims.in_force(core.team, at, top) if not each.is_in(top)]
    lines = []
    for claim in others:
        for line in (claim_line(claim, at), claim_line(claim._replace(why=""), at)):
            if tokens(line) < room:
                room -= tokens(line) + 1
                lines.append(line)
                break
    if more := len(others) - len(lines):
        lines.append(f"- {more} more: `meshnode who`")
    return "\n".join(["Claims", *lines]) if lines else ""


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
