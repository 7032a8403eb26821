"""Chromium, and two daemons: a laptop, and a server that has the workflows and a hostile name."""

import shutil
from contextlib import ExitStack, closing

import pytest

from meshnode.base import times
from tests.browser.driving import MARKUP, Pair, Tab
from tests.support.services import LlmService

_FLAGS = (
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


@pytest.fixture(scope="session")
def window():
    """One for all tests, since each costs seconds. Its tabs do not share their sign-ins."""
    from playwright import sync_api

    if (program := shutil.which("chromium")) is None:
        pytest.fail("there is no chromium on the PATH; on Debian: apt-get install chromium")
    sync_api.expect.set_options(timeout=20_000)
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS)
        context = browser.new_context(viewport={"width": 1200, "height": 800})
        context.new_page()  # a window closes with its last tab
        yield context


@pytest.fixture
def clock():
    """The daemons' own."""
    return times.system_clock


@pytest.fixture
def llm():
    with LlmService() as service:
        yield service


@pytest.fixture
def pair(new_mesh, processes, llm):
    """Not yet started, so that a test can first write on each while they are apart."""
    return Pair(*new_mesh("laptop", MARKUP), processes, llm)


@pytest.fixture
def new_tab(window, cli, processes):
    """Opens a node's dashboard. The test fails if a tab has had any trouble."""
    tabs = []
    with ExitStack() as stack:

        def open_(node, link=None):
            link = link or cli("--dir", node.path, "open", "--print").stdout.strip()
            tabs.append(Tab(stack.enter_context(closing(window.new_page())), link))
            return tabs[-1]

        yield open_
        assert [trouble for tab in tabs for trouble in tab.troubles()] == []
