import json
from datetime import timedelta

import pytest

from meshnode import InputError, MembershipError
from meshnode.agents import mcp_tools
from meshnode.base import times
from meshnode.heartbeat import builtin_enzymes, enzyme
from meshnode.log import projections
from meshnode.log.events import PURGE, bound_to, new_event
from meshnode.mail import tables
from meshnode.node import plugins
from tests.log.samples import everything
from tests.support.nodes import commits_of, exchange, exchange_all

HOUR = timedelta(hours=1)


def texts(node, board=None, **options):
    return [each.text for each in node.mail.read(board, **options)]


def test_a_board_is_the_same_on_every_node(new_mesh):
    a, b = new_mesh("a", "b")
    for node, text in ((a, "one"), (b, "two"), (a, "one")):
        node.mail.post("Handoff", text)
    exchange(a, b)
    for node in (a, b):
        posts = [(each.sender, each.text) for each in node.mail.read("handoff")]
        assert posts == [("a", "one"), ("b", "two"), ("a", "one")]
    assert (b.mail.boards(), a.verify().digest) == ({"handoff": 3}, b.verify().digest)


def test_private_mail_passes_through_a_node_that_cannot_read_it(new_mesh):
    a, hub, b = new_mesh("a", "hub", "b")
    heard = []
    for node in (hub, b):
        read = enzyme("/mail/received", name="read")
        node.heartbeat.register(read(lambda beat, i: heard.append(beat.mail.get(i.name).text)))
    a.mail.send("B", "For your eyes: Grüße")
    exchange(a, hub)
    exchange(hub, b)
    for node in (hub, b):
        node.heartbeat.settle()
    assert [texts(node) for node in (a, hub, b)] == [[], [], heard]
    assert heard == ["For your eyes: Grüße"]
    assert not any(b"your eyes" in e.payload for c in commits_of(hub) for e in c.events)
    assert "your eyes" not in "".join(everything(b))


def test_a_sealed_message_that_another_member_sends_on_does_not_open(new_mesh, clock):
    a, thief, b = new_mesh("a", "thief", "b")
    a.mail.send("b", "Mine")
    (event,) = commits_of(a)[-1].events
    thief._log.append([new_event(event.kind, clock(), event.payload, subject=event.subject)])
    exchange_all([a, thief, b])
    assert [(each.sender, each.text) for each in b.mail.read()] == [("a", "Mine")]


@pytest.mark.parametrize("way", ["post", "send"])
def test_an_id_is_the_callers_or_a_digest_or_has_a_counter(node, way):
    write = getattr(node.mail, way)
    assert write("a", "Text", id="mine") == write("a", "Text", id="mine") == "mine"
    with pytest.raises(InputError, match="another message has the id mine"):
        write("a", "Other text", id="mine")
    first = write("a", "Text")
    assert [write("a", "Text") for _ in range(2)] == [f"{first}-2", f"{first}-3"]
    assert len(node.mail.read("a" if way == "post" else None)) == 4


def test_the_messages_lifetime_wins_over_the_boards_and_that_over_the_meshs(new_mesh):
    a, b = new_mesh("a", "b")

    def lifetime(board, **options):
        (b.mail.post if board else b.mail.send)(board or "b", "Text", **options)
        message = b.mail.read(board)[-1]
        return message.expires and message.expires - message.at

    assert lifetime("x") == timedelta(days=30)
    a.mail.set_lifetime(None, 3 * HOUR)
    a.mail.set_lifetime("x", 2 * HOUR)
    exchange(a, b)
    assert [lifetime("x", ttl=HOUR), lifetime("x"), lifetime("y")] == [HOUR, 2 * HOUR, 3 * HOUR]
    assert [lifetime(None), lifetime(None, ttl="forever")] == [None, None]
    assert lifetime(None, ttl=HOUR) == HOUR
    with pytest.raises(InputError, match="only private mail lasts forever"):
        lifetime("x", ttl="forever")


@pytest.mark.parametrize("way", ["post", "send"])
def test_retention_parts_what_is_past_its_beats_from_what_is_past_its_time(node, clock, way):
    write, board = getattr(node.mail, way), "a" if way == "post" else None
    write("a", "by beats", beats=2, ttl=9 * HOUR)
    write("a", "by time", ttl=HOUR)
    write("a", "by both", beats=1, ttl=HOUR)
    write("a", "later", ttl=5 * HOUR)
    messages = {bytes.fromhex(each.event): each for each in node.mail.read(board)}

    def planned(beat, hours):
        with node._log.database.writing() as db:
            plan = tables.plan(db, node.id, beat, clock.now + hours * times.HOUR, 10)
            tables.start_counting(db, plan.uncounted, beat)
        parts = [sorted(messages[event].text for event in part) for part in plan[:3]]
        return *parts, round((plan.next_at - clock.now) / times.HOUR)

    assert planned(10, 0) == (["by beats", "by both"], [], [], 1)
    assert planned(12, 0) == ([], ["by both"], [], 1)
    assert planned(13, 2) == ([], ["by beats", "by both"], ["by time"], 5)


def test_expired_mail_is_hidden_at_once_and_erased_by_its_sender_alone(
    new_mesh, clock, monkeypatch
):
    monkeypatch.setattr(builtin_enzymes, "_EXPIRED_PER_BEAT", 32)
    a, b = nodes = new_mesh("a", "b")
    for node in nodes:
        plugins.install(node, ())
    for number in range(40):
        a.mail.post("x", f"Fleeting {number}", ttl=HOUR)
    a.mail.post("x", "Lasting")
    exchange(a, b)
    a.heartbeat.settle()
    clock.now += 2 * times.HOUR
    heads = b.heads()
    b.heartbeat.settle()
    assert (texts(b, "x"), b.heads()) == (["Lasting"], heads)
    a.heartbeat.settle()
    exchange(a, b)
    assert [each.kind for each in b.recent() if each.purged] == ["mail.posted"] * 40
    assert texts(b, "x") == ["Lasting"]


def test_a_lifetime_in_beats_is_counted_by_each_node(new_mesh):
    a, b = new_mesh("a", "b")
    plugins.install(b, ())
    a.mail.send("b", "Brief", beats=2)
    exchange(a, b)
    seen = []
    for _ in range(4):
        b.heartbeat.emit("/tick")
        b.heartbeat.step()
        seen += texts(b)
    assert seen == ["Brief"] * 3


def test_the_recipient_erases_private_mail_by_its_own_beats(new_mesh, clock):
    a, b = nodes = new_mesh("a", "b")

    def go_on(node):
        for _ in range(4):
            node.heartbeat.emit("/tick")
            node.heartbeat.settle()

    for node in nodes:
        plugins.install(node, ())
        node.heartbeat.emit(builtin_enzymes.STARTED)
    a.mail.send("b", "Brief", beats=2)
    go_on(a)
    a.mail.post("x", "Other mail")
    go_on(a)
    exchange(a, b)
    assert texts(b) == ["Brief"]
    go_on(b)
    clock.now += 6 * times.HOUR
    b.heartbeat.settle()
    exchange(a, b)
    assert [each.kind for each in a.recent() if each.purged] == ["mail.sent"]


def test_mail_that_expires_together_is_retracted_together(node, clock, monkeypatch):
    plugins.install(node, ())
    for number in range(5):
        node.mail.post("x", f"Fleeting {number}", ttl=HOUR)
    erasures, invalidate = [], projections.correct
    monkeypatch.setattr(projections, "correct", lambda *a: erasures.append(invalidate(*a)))
    clock.now += 2 * times.HOUR
    node.heartbeat.settle()
    assert (len(erasures), sum(each.purged for each in node.recent())) == (1, 5)


@pytest.mark.parametrize("comes_back", [True, False])
def test_a_clock_jump_erases_no_mail_unless_the_new_time_lasts(node, clock, comes_back):
    plugins.install(node, ())
    node.mail.post("x", "Still wanted")
    node.heartbeat.settle()
    clock.now += 300 * times.DAY
    node.heartbeat.settle()
    assert not any(each.purged for each in node.recent())
    if comes_back:
        clock.now -= 300 * times.DAY
    for _ in range(30):
        clock.now += 6 * times.HOUR
        node.heartbeat.settle()
    assert any(each.purged for each in node.recent()) != comes_back
    assert len(node.mail.read("x")) == comes_back


def test_a_peers_malformed_message_is_skipped_and_stops_no_expiry(new_mesh, clock):
    a, b = new_mesh("a", "b")
    plugins.install(a, ())
    expired = {"by": a.id, "id": "i", "digest": "d", "body": "Text", "expires": 1}
    payloads = {"x": b"[]", bound_to(b._log.signer.public_key): json.dumps(expired).encode()}
    b._log.append(new_event("mail.posted", clock(), p, subject=s) for s, p in payloads.items())
    exchange(a, b)
    a.mail.post("x", "Fleeting", ttl=HOUR)
    clock.now += 2 * times.HOUR
    a.heartbeat.settle()
    assert [each.author for each in a.recent() if each.purged] == ["a"]
    assert sum(each.kind == PURGE for each in a.recent()) == 1


def test_unread_mail_is_in_the_briefing_until_an_agent_reads_it(new_mesh):
    a, b = new_mesh("a", "b")
    mcp_tools.call(a.path, "mail", {"to": "b", "text": "Take over\nplease"})
    mcp_tools.call(a.path, "mail", {"board": "x", "message": "For all"})
    exchange(a, b)
    assert a.briefing() == ""
    lines = ['- "Take over please" (a to you, just now)', '- "For all" (a on x, just now)']
    assert b.briefing().splitlines() == ["Unread mail", *lines]
    assert mcp_tools.call(b.path, "mail", {}).splitlines() == [lines[0], "Boards: x"]
    assert b.briefing().splitlines() == ["Unread mail", lines[1]]


def test_the_commands(new_mesh, cli):
    a, b = new_mesh("a", "b")
    secret = "ghp_" + "a1B2" * 9
    posted = cli("--dir", a.path, "mail", "post", "x", f"\x1b[2J {secret}", "--ttl", "1h")
    assert "Masked 1 secret" in posted.stderr
    sent = cli("--dir", a.path, "mail", "send", "b", "-", input=f"Line\n{secret}")
    exchange(a, b)
    (message,) = json.loads(cli("--dir", b.path, "mail", "read", "--json").stdout)
    expected = {"id": sent.stdout.strip(), "from": "a", "text": f"Line\n{secret}"}
    assert message.items() >= expected.items()
    assert cli("--dir", b.path, "mail", "read", "x").stdout.endswith("\\x1b[2J [masked token]\n")
    assert cli("--dir", b.path, "mail", "read", "x", "--unread").stdout == ""


def test_what_cannot_be_delivered_is_refused(new_mesh):
    a, _ = new_mesh("a", "b")
    a.revoke("b")
    heads = a.heads()
    with pytest.raises(MembershipError, match="b has been revoked"):
        a.mail.send("b", "Text")
    for board, text in (("a/b", "Text"), ("x", " "), ("x", "x" * 300_000), ("x", "\ud800")):
        with pytest.raises(InputError):
            a.mail.post(board, text)
    assert a.heads() == heads
