import pytest

from tests.support.services import LlmService
from tests.support.tooling import equip


@pytest.fixture
def llm():
    with LlmService() as service:
        yield service


@pytest.fixture
def mine(node, llm):
    """The default user's conversations, with no model connected yet."""
    return equip(node, llm).conversations


@pytest.fixture
def model(mine, llm):
    return mine.connect("small", url=llm.url)


@pytest.fixture
def chat(mine):
    return mine.create("Quantum")
