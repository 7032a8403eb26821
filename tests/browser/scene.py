"""A small team's week, for screenshots."""

from datetime import UTC, datetime, timedelta

from meshnode.records import Add, Increment, Text
from tests.support.nodes import exchange_all
from tests.support.waiting import until

AUTH = "src/auth.py"

_COMMITS = (
    (19, "Rotate refresh tokens on each use", ("src/session.py", "tests/test_auth.py")),
    (12, "Read the signing keys from the settings", ("src/settings.py", "tests/test_auth.py")),
    (6, "Reject tokens with no audience", ("tests/test_auth.py", "docs/security.md")),
    (2, "End sessions when a password changes", ("src/session.py", "src/api/login.py")),
)
_REPLIES = {
    "Can I cache every key in src/auth.py?": "Only with a bound: the team's note says so.",
    "How large may the key cache in src/auth.py be?": (
        "Keep it to a few hundred entries, and drop the least recently used. The team noted that it"
        " must stay bounded, and tokens are checked on every request."
    ),
    "What should I test afterwards?": "Start with test_login, which this file broke today.",
}


def _ago(type_, hours, **data):
    at = datetime.now(UTC) - timedelta(hours=hours)
    return {"type": type_, "at": at.isoformat(), "data": data}


def write_while_apart(laptop, server, desktop):
    nodes = (laptop, server, desktop)
    laptop.memory.ingest(
        _ago("vcs.commit", 24 * days, message=message, files=[AUTH, *others])
        for days, message, others in _COMMITS
    )
    plan = {"owner": "ops", "window": "Thursday 14:00", "steps": Text("Migrate, then restart.")}
    laptop.records.put("plans", "release-1.4", plan)
    laptop.records.put("plans", "key-rotation", {"owner": "security", "tags": Add("quarterly")})
    server.records.put("hosts", "staging", {"version": "1.3.2", "deploys": Increment(41)})
    exchange_all(nodes)
    desktop.memory.ingest(
        [
            _ago("context.learning", 30, subject=AUTH, text="The key cache must stay bounded"),
            _ago("context.decision", 100, subject=AUTH, text="Use JWT, with a 15-minute life"),
        ]
    )
    failure = {"task": "test_login", "files": [AUTH], "error": "expected 200, got 401"}
    server.memory.ingest([_ago("ci.run.failed", 2, **failure)])
    server.mail.post("ops", "Staging is on 1.3.2. The migration took 40 seconds.")
    desktop.records.put("plans", "release-1.4", {"window": "Friday 09:00"})
    laptop.records.put("plans", "release-1.4", {"window": "Monday 10:00", "reviews": Increment()})
    exchange_all(nodes)
    laptop.mail.post("ops", "Release 1.4.0 is built, and waits for approval.")


def work(laptop, server, llm):
    """Needs the daemons. Returns a conversation."""
    upload = {"notes": "Fixes the login", "error": "the registry answered 503"}
    laptop.workflows.start("deploy", "staging", upload, on=server.name)
    laptop.workflows.start("release", "1.4.0", {"branch": "main"}, on=server.name)
    ask = {"id": "announce", "inputs": {"question": "Announce 1.4.0 on the mailing list?"}}
    ask["execution"] = {"interactionMode": "manual"}
    process = laptop.tools.processes.create({"name": "Release notes", "steps": [ask]})
    laptop.tools.runs.start(process.id, {})

    llm.reply = lambda asked: _REPLIES[asked.prompt]
    laptop.conversations.connect("local-model", url=llm.url)
    laptop.conversations.create("Flaky upload step")
    chat = laptop.conversations.create("Caching the signing keys")
    first, better, next_ = _REPLIES
    turn = chat.say(first).turn
    chat.wait(chat.reply().id, 30)
    chat.edit(turn, better)
    chat.wait(chat.reply().id, 30)
    turn = chat.say(next_).turn
    chat.wait(chat.reply().id, 30)
    chat.edit(turn, "Which tests cover the cache?")
    until(lambda: {each.status for each in laptop.workflows.list()} == {"waiting", "failed"})
    return chat
