"""The view Conversations."""

import pytest

from tests.browser.driving import MARKUP, expect
from tests.support.services import Answer, error

pytestmark = pytest.mark.browser


def turns(tab):
    return tab.main.locator(".turn")


def test_a_conversation_branches_goes_stale_is_regenerated_and_forks(pair, new_tab, llm):
    pair.up(laptop := pair.laptop)
    laptop.conversations.connect("small", url=llm.url)
    laptop.memory.learn("The cache must stay bounded", subject="src/cache.py")
    tab = new_tab(laptop)
    tab.follow("Conversations")
    tab.press("New conversation")
    tab.dialog.get_by_label("Title").fill("Caching")
    tab.confirm("Create")

    message = tab.main.get_by_label("Message")
    message.fill("May I grow src/cache.py?")
    tab.press("What will be sent")
    expect(tab.dialog).to_contain_text("The cache must stay bounded")
    expect(tab.dialog).to_contain_text("May I grow src/cache.py?")
    tab.confirm("Close")
    llm.script(lambda request: Answer(llm.complete(request).body, is_stalled=True))
    message.press("Control+Enter")
    question, reply = turns(tab).nth(0), turns(tab).nth(1)
    expect(reply.locator(".badge")).to_have_text("generating")
    tab.page.keyboard.type("half typed")
    llm.release()
    expect(reply).to_contain_text("You said: May I grow")
    expect(message).to_be_focused()
    expect(message).to_have_value("half typed")

    tab.press("Edit", question)
    tab.dialog.get_by_label("Message").fill("May I shrink it?")
    tab.confirm("Save")
    expect(question).to_contain_text("[2 of 2]")
    expect(reply.locator(".badge")).to_have_text("stale")
    llm.script(error(400, "The model refused"))
    tab.press("Regenerate", reply)
    expect(reply).to_contain_text("The model refused")
    tab.press("Regenerate", reply)
    expect(reply).to_contain_text("You said: May I shrink it?")
    expect(reply).to_contain_text("[3 of 3]")
    tab.press("Next alternative", reply)
    expect(question).to_contain_text("[1 of 2]")
    expect(reply.locator(".badge")).to_have_text("valid")
    tab.page.keyboard.press("Enter")  # the arrow still has the focus
    expect(reply).to_contain_text("[2 of 3]")
    tab.press("Previous alternative", reply)
    expect(reply).to_contain_text("[1 of 3]")

    tab.press("Fork", reply)
    tab.dialog.get_by_label("Title").fill("Aside")
    tab.confirm("Fork")
    tab.shows("forked from", "from the original", "You said: May I grow")


def test_a_shared_conversation_goes_on_in_a_teammates_page(pair, new_tab, llm):
    laptop, server = pair.start()
    server.conversations.connect("small", url=llm.url, name=f"model {MARKUP}", shared=True)
    chat = server.conversations.create(f"title {MARKUP}")
    chat.say(f"turn {MARKUP}")
    chat.wait(chat.reply().id, 30)
    tab, theirs = new_tab(laptop), new_tab(server)
    tab.follow("Conversations")
    theirs.visit("conversations", id=chat.id)
    theirs.press("Share")
    tab.shows("No conversations yet")
    theirs.confirm("Share")

    tab.follow(f"title {MARKUP}")
    tab.shows(f"You said: turn {MARKUP}", f"model {MARKUP}")
    tab.press("Context")
    expect(tab.dialog).to_contain_text(f"turn {MARKUP}")
    tab.page.keyboard.press("Escape")
    tab.main.get_by_label("Message").fill("And then?")
    tab.press("Send")
    for each in (tab, theirs):
        expect(turns(each).nth(3)).to_contain_text("You said: And then?")
