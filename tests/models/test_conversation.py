"""One conversation, with real models: flan-t5-small writes, and MiniLM finds."""

import pytest

from tests.support.services import LlmService
from tests.support.tooling import equip

pytestmark = [pytest.mark.models, pytest.mark.timeout(900)]  # the first run downloads them

QUESTION = "Which database does src/billing.py use?"
LATER = (
    "The automobile has a flat tyre. What is flat?",
    "The release is on Friday, after the review. When is the release?",
    "The staging server is in Dublin. Where is the staging server?",
    "The invoices are sent every month. How often are the invoices sent?",
)
PARAPHRASE = "punctured car wheel"


@pytest.fixture
def llm():
    from tests.models.t5 import T5  # every run collects this file, also without the extra

    model = T5()

    def reply(asked):
        prompt = "\n\n".join([asked.system, *(each["content"] for each in asked.messages)])
        service.written.append(model.generate(prompt, asked.max_tokens or 24))
        return service.written[-1]

    with LlmService(reply) as service:
        service.written = []
        yield service


def test_a_conversation_is_answered_compressed_and_recalled_by_meaning(node, llm):
    mine = equip(node, llm).conversations
    mine.connect("google/flan-t5-small", url=llm.url)
    chat = mine.create("Billing")

    chat.say(QUESTION)
    guess = chat.wait(chat.reply().id)
    node.memory.learn("The database is PostgreSQL", subject="src/billing.py")
    informed = chat.wait(chat.regenerate(guess.id).id)
    assert "postgres" not in guess.text.lower()
    assert "postgres" in informed.text.lower()

    for text in LATER:
        chat.say(text)
        chat.wait(chat.reply().id)
    mine.catch_up()
    assert mine.recall(PARAPHRASE) == []
    node.memory.enable_semantic()
    assert mine.recall(PARAPHRASE)[0].text == LATER[0]

    before = chat.working_memory()
    chat.compress()
    mine.catch_up()
    after = chat.working_memory()
    (summary,) = after.summaries
    assert (summary.method, summary.first, summary.last) == ("model", 1, 5)
    assert summary.text == llm.written[-1]
    assert summary.similarity > 0.25  # by meaning; a text on something else scores near 0
    assert summary.text in after.system
    assert after.turns == before.turns[5:]
