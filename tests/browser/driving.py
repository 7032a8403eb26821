"""A tab that notes whatever goes wrong in it, and a pair of daemons."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlencode

from meshnode.local import config
from tests.support.processes import address, connected
from tests.support.waiting import until

# Short enough for a member's name. As markup, it would make an element, a request and a violation.
MARKUP = "\"'><img src=x onerror=alert(1)><b id=pwn>&amp;"

_PLUGINS = (
    Path(__file__).parents[2] / "examples/release.py",
    Path(__file__).with_name("deploy.py"),
)
_WATCH = """
    addEventListener("securitypolicyviolation", (event) => console.error(event.violatedDirective));
    new MutationObserver(() => document.getElementById("pwn") && console.error("markup ran"))
      .observe(document, { childList: true, subtree: true });
"""


def expect(locator):
    """Playwright is loaded late, since `make test` collects these files without it."""
    from playwright import sync_api

    return sync_api.expect(locator)


class Pair:
    def __init__(self, laptop, server, processes, llm):
        self.laptop, self.server, self._processes = laptop, server, processes
        config.store(server._folder.config, "plugins", ",".join(map(str, _PLUGINS)))
        for node in (laptop, server):
            config.store(node._folder.config, "destinations", llm.address)

    def start(self):
        with ThreadPoolExecutor() as pool:
            self.laptop_daemon, self.server_daemon = pool.map(self.up, (self.laptop, self.server))
        self.laptop.network.add_peer(address(self.server))
        until(lambda: connected(self.laptop))
        return self.laptop, self.server

    def up(self, node):
        """A node keeps its HTTP port when it restarts."""
        return self._processes.up(node, "--http", "127.0.0.1:0")


class Tab:
    def __init__(self, page, link):
        self.origin = link.partition("#")[0]
        self.page = page
        self.main, self.dialog = page.get_by_role("main"), page.get_by_role("dialog")
        self._troubles, self._tolerated = [], []
        page.add_init_script(_WATCH)
        page.on("console", lambda said: said.type == "error" and self._troubles.append(said.text))
        page.on("pageerror", lambda error: self._troubles.append(str(error)))
        page.on("request", self._check)
        page.goto(link)
        self.wait()

    def _check(self, request):
        if not request.url.startswith(self.origin):
            self._troubles.append(f"a request for {request.url}")

    def tolerate(self, *texts):
        """Chromium reports each failed request as an error, also one that the test has caused."""
        self._tolerated += texts

    def troubles(self):
        return [each for each in self._troubles if not any(t in each for t in self._tolerated)]

    def wait(self):
        expect(self.page.locator("main:not([aria-busy]) .view")).to_be_visible()

    def visit(self, view, **parameters):
        """Returns once the page has begun to go there."""
        arrive = """(place) => new Promise((done) => {
            if (location.hash === place) done();
            addEventListener("hashchange", () => done(), { once: true });
            location.hash = place;
        })"""
        self.page.evaluate(arrive, f"#/{view}?{urlencode(parameters)}")
        self.wait()

    def shows(self, *texts):
        for text in texts:
            expect(self.main).to_contain_text(text)

    def card(self, title):
        return self.main.locator(".card", has=self.page.get_by_role("heading", name=title))

    def follow(self, name, within=None):
        self._click((within or self.page).get_by_role("link", name=name).first)

    def press(self, name, within=None):
        self._click((within or self.main).get_by_role("button", name=name, exact=True))

    def _click(self, control):
        self.page.bring_to_front()  # a click waits for frames, and a tab behind draws few
        control.click()

    def confirm(self, name):
        self.press(name, self.dialog)
        expect(self.dialog).to_have_count(0)
