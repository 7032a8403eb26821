"""Answers an agent's hook. It says nothing unless it has news, and never decides a permission.

A *hook* is a command that a coding agent runs at the start of a conversation, at a prompt and
after it uses a tool, with the event as JSON on stdin. `dialects.py` reads the event, and
`reactions.py` has what we do at each. Most events need no answer, so the node is imported late.
"""

import os
from contextlib import closing, suppress

from meshnode.agents.hooks.clients import EVENTS
from meshnode.base.text import clip

AGENTS = tuple(EVENTS)
MAX_CONTEXT_LENGTH = 9000  # Claude Code takes 10,000 characters


def answer(request: bytes, folder: str | None, agent: str = "claude") -> str:
    """Returns JSON for the agent, or nothing. It moves this process to the agent's folder."""
    from meshnode.agents.hooks import dialects, reactions, sources

    if (event := dialects.parse(request, agent)) is None:
        return ""
    folder = folder or os.environ.get("MESHNODE_DIR")
    folder = folder and os.path.abspath(os.path.expanduser(folder))
    with suppress(OSError, ValueError):
        os.chdir(event.cwd)
    with closing(sources.Sources(folder)) as found:
        context = reactions.react(event, found)
    return context and dialects.reply(event, clip(context, MAX_CONTEXT_LENGTH, at_line_end=True))
