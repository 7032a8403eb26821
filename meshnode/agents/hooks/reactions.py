"""What a hook does at each moment of a conversation. A reaction returns what to tell the agent."""

from meshnode.agents.hooks.dialects import Action, Event, Moment
from meshnode.agents.hooks.sources import NodeSource, Sources
from meshnode.base.lean_typing import TYPE_CHECKING

if TYPE_CHECKING:
    from meshnode.agents.hooks.shell import Command, Line


def react(event: Event, sources: Sources) -> str:
    """Records what the event shows, and returns the text for the agent, or nothing."""
    match event.moment:
        case Moment.START | Moment.SUBAGENT_START:
            return _at_start(event, sources)
        case Moment.COMPACTION:
            return _at_compaction(event, sources)
        case Moment.PROMPT:
            return _at_prompt(event, sources)
        case Moment.BEFORE_TOOL:
            return _before_tool(event, sources)
        case Moment.AFTER_TOOL:
            return _after_tool(event, sources)
        case Moment.STOP | Moment.END:
            return _at_stop(event, sources)


def _at_start(event: Event, sources: Sources) -> str:
    if not (home := sources.home or sources.personal) or home.conversation(event).is_repeat():
        return ""
    from meshnode.agents.hooks.news import News

    home.conversation(event).delete_ended()
    news = News(event, home)
    if not event.is_resumed:
        news.told.clear()
    if event.is_cleared and isinstance(home, NodeSource):
        from meshnode.agents.hooks.presence import AgentPresence

        AgentPresence(event, home).end_cleared()
    briefing = news.briefing(short=event.moment is Moment.SUBAGENT_START)
    if event.moment is Moment.START:
        sources.exchange_in_background(is_start=True)
    return _records([briefing])


def _at_stop(event: Event, sources: Sources) -> str:
    if event.moment is Moment.END and isinstance(home := sources.home, NodeSource):
        from meshnode.agents.hooks.presence import AgentPresence

        AgentPresence(event, home).end()
    sources.exchange_in_background(is_start=False)
    return ""


def _at_compaction(event: Event, sources: Sources) -> str:
    if home := sources.home or sources.personal:
        from meshnode.agents.hooks.told import Told

        Told(home.conversation(event)).clear()
    return ""


def _at_prompt(event: Event, sources: Sources) -> str:
    from meshnode.agents.hooks import routes

    home = sources.home
    mentioned = sources.of_files(routes.of_prompt(event, str(home.top if home else "")))
    if not ((home := home or sources.personal) or mentioned):
        return ""
    from meshnode.agents.hooks.news import News, on_files

    if not home:
        return _records(on_files(event, mentioned, []))
    news = News(event, home)
    # The slowest goes first, so that a hook which runs out of time has counted no note as told.
    likely = news.likely_files([each.name for each in mentioned if each.source is home])
    bearing = [*on_files(event, mentioned, []), news.on_prompt()]
    return _records([news.contact(), *bearing, news.arrived(), likely, news.mail()])


def _before_tool(event: Event, sources: Sources) -> str:
    """Tells the notes on a call's files. It records nothing, since the call may yet be refused."""
    from meshnode.agents.hooks import routes

    files = routes.of_call(event.call, routes.line_of(event.call), "")
    found = sources.of_files([*files.edited, *files.read])
    if not any(each.may_have_news() for each in found):
        return ""
    from meshnode.agents.hooks.news import on_files

    return _records(on_files(event, found, []))


def _after_tool(event: Event, sources: Sources) -> str:
    from meshnode.agents.hooks import results, routes

    call = event.call
    if call.was_stopped:
        return ""
    line = routes.line_of(call)
    output, has_failed = results.of_call(call, line)
    files = routes.of_call(call, line, output)
    if has_failed and not line:  # the tool has changed nothing
        files = routes.Files([*files.edited, *files.read], [])
    error = output.strip() if has_failed else ""
    work = _work(line)
    if not (error or work or files.read or files.edited):
        return ""
    read, edited = sources.of_files(files.read), sources.of_files(files.edited)
    home = sources.home or next((each.source for each in [*edited, *read]), None)
    if not (home := home or (sources.personal if error else None)):
        return ""
    conversation = home.conversation(event)
    if not (error or read or edited or has_failed or conversation.has_failures):
        return ""
    if conversation.is_repeat(call.action.name, *files.read, *files.edited):
        return ""
    blocks = []
    if error or edited or any(each.may_have_news() for each in read):
        from meshnode.agents.hooks.news import News, on_files

        if error:
            about = [] if call.action is Action.SHELL else sources.of_files(routes.named(call)[:1])
            blocks.append(News(event, about[0].source if about else home).on_error(error, about))
        blocks += on_files(event, read, edited)
    reminder = ""
    if (work and has_failed) or ((work or edited) and conversation.has_failures):
        from meshnode.agents.hooks import capture

        reminder = capture.count(conversation, home, work, has_failed)
    return "\n\n".join(filter(None, [_records(blocks), reminder]))


def _work(line: "Line | None") -> "list[Command]":
    """Returns the commands that do more than show or handle files."""
    if not line:
        return []
    from meshnode.agents.hooks.programs import is_plain

    return [each for each in line.commands if not is_plain(each)]


def _records(blocks: list[str]) -> str:
    """Joins the blocks that say something, under the words that say where they come from."""
    if not (said := [each for each in blocks if each]):
        return ""
    from meshnode.memory.query.budgets import PREFACE

    return "\n\n".join([PREFACE, *said])
