"""Signing in, staying live, and moving about."""

import pytest

from tests.browser.driving import MARKUP, expect
from tests.support.processes import stop
from tests.support.waiting import until

pytestmark = pytest.mark.browser


def test_a_link_signs_one_tab_in_under_the_policy_until_its_token_is_voided(pair, new_tab, cli):
    pair.up(laptop := pair.laptop)
    link = cli("--dir", laptop.path, "open", "--print", "--user", "ops").stdout.strip()
    tab = new_tab(laptop, link)
    assert tab.page.url == f"{tab.origin}#/mesh"
    tab.page.reload()
    expect(tab.page.get_by_role("banner")).to_contain_text("ops on laptop")
    tab.page.evaluate("() => { try { document.body.innerHTML = '<b></b>' } catch {} }")
    until(lambda: tab.page.title() and "require-trusted-types-for" in tab.troubles())
    tab.tolerate("require-trusted-types-for", "TrustedHTML")
    assert (tab.page.evaluate("localStorage.length"), tab.page.context.cookies()) == (0, [])

    second = new_tab(laptop, link)
    second.shows("This link has been used", "meshnode open")
    laptop.tokens.void_all()
    expect(tab.page.get_by_role("alert")).to_contain_text("Your sign-in has ended")
    tab.page.goto(cli("--dir", laptop.path, "open", "--print").stdout.strip())
    expect(tab.page.get_by_role("banner")).to_contain_text("me on laptop")
    expect(tab.page.get_by_role("alert")).to_be_empty()
    for each in (tab, second):
        each.tolerate("status of 401")


def test_the_page_outlasts_its_daemon_and_keeps_what_is_being_typed(pair, new_tab):
    laptop, server = pair.start()
    tab = new_tab(laptop)
    tab.tolerate("net::ERR_")
    tab.visit("memory")
    search = tab.main.get_by_role("searchbox")
    search.press_sequentially("half a")
    server.memory.learn("Written while it was up", subject="a.py")
    tab.shows("Written while it was up")

    stop(pair.laptop_daemon)
    expect(tab.page.get_by_role("alert")).to_contain_text("The daemon is away")
    server.memory.learn("Written while it was down", subject="a.py")
    with tab.page.expect_request("**/events") as resumed:
        pair.up(laptop)
    assert resumed.value.headers["last-event-id"]
    tab.shows("Written while it was down")
    expect(tab.page.get_by_role("alert")).to_be_empty()
    tab.page.keyboard.type(" thought")
    expect(search).to_have_value("half a thought")


def test_each_empty_view_says_what_to_do_and_is_reached_by_keyboard(node, processes, new_tab):
    processes.up(node, "--http", "127.0.0.1:0")
    tab = new_tab(node)
    firsts = ["invite", "learn", "record put", "workflow start", "chat connect"]
    for command in firsts:
        tab.page.keyboard.press("Tab")
        tab.page.keyboard.press("Enter")
        tab.shows(f"meshnode {command}")
    tab.page.go_back()
    tab.shows("meshnode workflow start")
    empties = {
        "Dead letters": "No dead letters",
        "Manual steps": "Nothing waits",
        "Operations": "meshnode ops",
        "Mail": "Write one above",
    }
    for name, advice in empties.items():
        tab.follow(name)
        tab.shows(advice)

    tab.tolerate("status of 404")
    tab.visit("records", collection="notes", key=MARKUP)
    tab.shows("This cannot be shown", "has no record")
    tab.visit("constructor")
    tab.shows("Recent commits")


def test_the_mesh_shows_a_peer_go_and_fall_behind(pair, new_tab):
    laptop, server = pair.start()
    tab = new_tab(laptop)
    row = tab.card("Members").get_by_role("row").filter(has_text=MARKUP)
    expect(row).to_contain_text("connectedin sync")
    server.mail.post("ops", "Hello")
    expect(tab.card("Recent commits").get_by_role("listitem").first).to_contain_text("mail.")

    stop(pair.server_daemon)
    laptop.records.put("notes", "alone", {"n": 1})
    expect(row).to_contain_text("offlinebehind")
    expect(tab.card("Links")).to_contain_text("offline, behind")
