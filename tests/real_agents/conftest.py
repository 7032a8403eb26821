"""Starting an agent is slow, so each has one long conversation, in which every test takes turns."""

from contextlib import closing

import pytest

from tests.real_agents.clients import Claude, Codex
from tests.real_agents.container import Container
from tests.real_agents.shop import Shop


@pytest.fixture(scope="module", params=[Claude, Codex], ids=lambda client: client.name)
def client(request):
    return request.param


@pytest.fixture(scope="module")
def shop(client):
    with closing(Container()) as container:
        yield Shop(container, client.name)


@pytest.fixture(scope="module")
def agent(client, shop):
    """Bob's agent. It has had its briefing, so a note written now must come by another route."""
    with closing(client(shop.bob)) as started:
        started.ask("Good morning")
        yield started
