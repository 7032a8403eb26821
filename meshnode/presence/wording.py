"""How presence is put to an agent. Hooks import this."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from meshnode.base.text import one_line, quoted
from meshnode.base.times import MINUTE, format_age

if TYPE_CHECKING:
    from meshnode.presence.claims import Claim

UNKNOWN_AGENT = "mcp"  # an MCP client that is none of the agents known by name

_AGENT_NAMES = {
    UNKNOWN_AGENT: "an MCP client",
    "claude": "Claude Code",
    "codex": "Codex",
    "cursor": "Cursor",
    "vscode": "VS Code",
    "gemini": "Gemini CLI",
    "opencode": "OpenCode",
}


def agent_name(agent: str) -> str:
    """Returns what people call the agent of `meshnode hook AGENT`."""
    return _AGENT_NAMES.get(agent) or one_line(agent)


def holder(member: str, agent: str, branch: str, is_elsewhere: bool = False) -> str:
    """Returns `ana (Codex, on branch login)`, without what is not known."""
    parts = [agent_name(agent), branch and f"on branch {branch}"]
    if is_elsewhere:
        parts.append("on this machine, in another work tree")
    details = ", ".join(filter(None, parts))
    return one_line(f"{member} ({details})" if details else member)


def time_left(microseconds: int) -> str:
    """Returns `25m`, `2h` or `1h 30m`, rounded up to the minute."""
    hours, minutes = divmod(max(1, -(-microseconds // MINUTE)), 60)
    return " ".join(f"{number}{unit}" for number, unit in ((hours, "h"), (minutes, "m")) if number)


def claim_line(claim: "Claim", now: int) -> str:
    """Returns a claim as an item of a list, safe to show."""
    who = holder(claim.member, claim.agent, claim.branch, claim.is_elsewhere)
    return f"- {claimed_by(claim.path, who, claim.until - now, claim.why)}"


def edited_by(file: str, symbols: Sequence[str], who: str, age: int) -> str:
    place = f"{file}::{', '.join(symbols)}" if symbols else file
    return f"{one_line(place)} was edited by {who} {format_age(age)}"


def claimed_by(path: str, who: str, left: int, why: str) -> str:
    sentence = f"{one_line(path)} is claimed by {who} for {time_left(left)} more"
    return f"{sentence}: {quoted(why)}" if why else sentence
