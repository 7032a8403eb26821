"""The view Work. Only the server has the workflows' definitions."""

import json

import pytest

from tests.browser.driving import MARKUP, expect
from tests.support.services import error
from tests.support.waiting import until

pytestmark = pytest.mark.browser


def step(tab, name):
    return tab.card("Steps").locator(".box", has_text=f"{name}:").locator(".caption")


def test_workflows_are_approved_retried_and_cancelled_from_another_node(pair, new_tab):
    laptop, server = pair.start()
    tab, owners = new_tab(laptop), new_tab(server)
    tab.visit("work")
    for value in ("1.0", "2.0"):
        laptop.workflows.start("release", value, on=server.name)
    tab.follow("release 1.0")
    expect(step(tab, "approval")).to_have_text("waiting")
    expect(tab.card("Steps").locator(".event")).to_have_text(["built"] * 2 + ["passed"] * 2)
    expect(step(tab, "publish")).to_have_count(0)
    owners.visit("work", workflow="release", value="1.0")
    expect(step(owners, "publish")).to_have_text("not reached")
    tab.press("Approve")
    tab.confirm("Approve")
    for each in (tab, owners):
        expect(step(each, "done")).to_have_text("completed")

    tab.visit("work", workflow="release", value="2.0")
    tab.press("Cancel")
    tab.confirm("Cancel it")
    expect(tab.main.locator(".heading .badge")).to_have_text("cancelled")

    given = {"notes": f"notes {MARKUP}", "error": f"error {MARKUP}", MARKUP: 1}
    laptop.workflows.start("deploy", "staging", given, on=server.name)
    tab.visit("work", tab="dead-letters")
    tab.shows(given["error"])
    tab.follow("deploy staging")
    expect(step(tab, "upload")).to_have_text("failed")
    tab.shows(json.dumps(given["notes"]), given["error"])
    server.records.put("switches", "upload", {"on": True})
    tab.press("Retry deploy staging")
    expect(step(tab, "done")).to_have_text("completed")
    tab.visit("work", tab="operations")
    tab.shows("workflow.resume", "workflow.cancel", "workflow.retry")


def test_a_job_is_retried_a_step_answered_and_mail_exchanged(pair, new_tab, llm):
    laptop, server = pair.start()
    tab, runs = new_tab(laptop), laptop.tools.runs
    llm.script(error(400, f"refused {MARKUP}"))
    model = laptop.conversations.connect("small", url=llm.url, name=MARKUP)
    failing = runs.start(model.id, {"prompt": "Hello"})["id"]
    tab.visit("work", tab="dead-letters")
    tab.shows("refused", "onerror=alert(1)")
    tab.press(f"Retry {MARKUP}")
    until(lambda: runs.get(failing)["status"] == "completed")

    ask = {"id": "ask", "inputs": {MARKUP: f"Ship {MARKUP}?"}}
    ask["execution"] = {"interactionMode": "manual"}
    asking = runs.start(laptop.tools.processes.create({"name": MARKUP, "steps": [ask]}).id, {})
    tab.follow("Manual steps")
    tab.shows(f"Ship {MARKUP}?")
    tab.main.get_by_label("Your answer").fill('{"ship": true}')
    tab.press("Answer")
    assert until(lambda: runs.get(asking["id"])["result"]) == {"ship": True}

    tab.follow("Mail")
    server.mail.send("laptop", f"private {MARKUP}")
    tab.shows(f"private {MARKUP}")
    message = tab.main.get_by_label("Message")
    for recipient, board in ((MARKUP, None), ("#ops", "ops")):
        tab.main.get_by_label("To a member").fill(recipient)
        message.fill(f"for {recipient}")
        tab.press("Send")
        (arrived,) = until(lambda board=board: server.mail.read(board))
        assert arrived.text == f"for {recipient}"
        expect(message).to_have_value("")
    server.mail.post("ops", f"public {MARKUP}")
    tab.shows("for #ops", f"public {MARKUP}")
