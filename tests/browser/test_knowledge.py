"""The views Memory and Records."""

import pytest

from meshnode.records import Increment
from tests.browser.driving import MARKUP, expect
from tests.support.nodes import exchange
from tests.support.waiting import until

pytestmark = pytest.mark.browser


def test_a_teammates_note_is_found_pinned_and_forgotten(pair, new_tab):
    laptop, server = pair.start()
    tab, file, note = new_tab(laptop), f"src/{MARKUP}.py", f"Bounded {MARKUP}"
    tab.visit("memory")
    server.memory.learn(note, subject=file)
    failure = {"task": f"test {MARKUP}", "files": [file], "error": f"error {MARKUP}"}
    commit = {"message": f"commit {MARKUP}", "files": [file, "src/other.py"]}
    server.memory.ingest(
        [{"type": "ci.run.failed", "data": failure}, {"type": "vcs.commit", "data": commit}]
    )
    tab.shows(note, failure["error"], commit["message"])

    search = tab.main.get_by_role("searchbox")
    search.fill("bounded")
    search.press("Enter")
    tab.follow(file, tab.card("Results"))
    expect(tab.card("Caution")).to_contain_text(f"{failure['error']}{MARKUP}just now")
    tab.follow("src/other.py", tab.card("Neighbourhood"))
    expect(tab.main.get_by_role("heading", level=1)).to_have_text("src/other.py")
    tab.page.go_back()

    def notes():
        return [e for e in server.memory.context(file).relationships if e.relation == "learned"]

    tab.press(f"Pin {file} learned {note}")
    expect(tab.card("Knowledge")).to_contain_text("pinned")
    until(lambda: notes()[0].is_pinned)
    tab.press(f"Forget {file} learned {note}")
    tab.confirm("Back")
    assert len(laptop.memory.context(file).relationships) == 3
    tab.press(f"Forget {file} learned {note}")
    tab.confirm("Forget")
    expect(tab.card("Knowledge")).to_have_count(0)
    until(lambda: not notes())
    tab.page.go_back()
    expect(search).to_have_value("bounded")


def test_conflicts_are_resolved_with_a_click_and_the_other_page_follows(pair, new_tab):
    laptop, server, key, large = pair.laptop, pair.server, f"a/../{MARKUP}?#%", 2**60 + 1
    laptop.records.put("notes", key, {"calm": "javascript:alert(1)"})
    laptop.records.put("notes", "..", {"dots": "only dots"})
    exchange(laptop, server)
    server.records.put("notes", key, {MARKUP: f"theirs {MARKUP}", "id": large, "runs": "many"})
    laptop.records.put("notes", key, {MARKUP: "ours", "id": 1, "runs": Increment(3)})
    pair.start()
    tab, theirs = new_tab(laptop), new_tab(server)
    theirs.visit("records", collection="notes", key=key)
    theirs.shows("Conflict in id")
    tab.follow("Records")
    tab.follow("..")
    tab.shows("only dots")
    tab.page.go_back()
    tab.follow("In conflict")
    expect(tab.main.get_by_role("link", name="..", exact=True)).to_have_count(0)
    tab.follow(key)

    choices = tab.card(f"Conflict in {MARKUP}").locator(".choice")
    expect(choices).to_contain_text(["laptop", f"theirs {MARKUP}"])
    expect(tab.card("History").locator("circle[data-head]")).to_have_count(2)
    for field, kept in {MARKUP: f"theirs {MARKUP}", "id": large, "runs": 3}.items():
        tab.press(f"Keep {kept}")
        expect(tab.card(f"Conflict in {field}")).to_have_count(0)
    expect(theirs.card("Conflict in")).to_have_count(0)
    until(lambda: server.heads() == laptop.heads())
    record = server.records.get("notes", key)
    assert (record[MARKUP], record["id"], record["runs"]) == (f"theirs {MARKUP}", large, 3)
    assert (record.conflicts, record.backends) == ({}, {"runs": "counter"})
    expect(tab.card("History").locator("circle[data-head]")).to_have_count(1)

    tab.card("History").get_by_role("link").last.click()
    expect(tab.card("Fields").locator("tbody tr")).to_have_text(["calmjavascript:alert(1)"])
