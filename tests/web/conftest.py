import logging
from contextlib import ExitStack, closing
from uuid import uuid4

import pytest
from starlette.testclient import TestClient

from meshnode.local import config
from meshnode.web import app
from meshnode.web.app_state import Site
from meshnode.web.routing import CHANGING


class Client:
    """Sends a user's token, and a new idempotency key unless given `key` (None for no key).

    A path with no leading slash is under /api/v1.
    """

    def __init__(self, http, token):
        self.http = http
        self.token = token
        self.site = http.app.state.site

    def request(self, method, path, json=None, *, key="", headers=None, **options):
        usual = {"Authorization": f"Bearer {self.token}"}
        if method in CHANGING and key is not None:
            usual["Idempotency-Key"] = key or str(uuid4())
        url = path if path.startswith("/") else f"/api/v1/{path}"
        return self.http.request(method, url, json=json, headers=usual | (headers or {}), **options)

    def get(self, path, *, headers=None, **params):
        return self.request("GET", path, headers=headers, params=params or None)

    def post(self, path, json=None, **options):
        return self.request("POST", path, json, **options)

    def put(self, path, json=None, **options):
        return self.request("PUT", path, json, **options)

    def patch(self, path, json=None, **options):
        return self.request("PATCH", path, json, **options)

    def delete(self, path, **options):
        return self.request("DELETE", path, **options)

    def read(self, path, **params):
        """The JSON of a GET that must succeed."""
        response = self.get(path, **params)
        assert response.status_code == 200, response.text
        return response.json()

    def change(self, method, path, json=None):
        """The `result` of a change that must be accepted."""
        response = self.request(method, path, json)
        assert response.status_code == 202, response.text
        return response.json()["result"]


@pytest.fixture
def client_of(new_node, caplog):
    """Makes in-process clients: `client_of(node, "alice", ["memory:read"])`.

    A node has one app, which reads config.toml when it is made; `restart=True` makes a new one.
    No daemon runs: no beat, none of `app.TASKS`, and no `site.wake()`.
    """
    caplog.set_level(logging.DEBUG, "meshnode")  # so that a 500 shows its traceback
    apps = {}
    with ExitStack() as stack:

        def make(node, user="alice", scopes=(), *, restart=False):
            if restart or node.path not in apps:
                site = stack.enter_context(
                    closing(Site(node._core, node.workflows, config.load(node._folder.config)))
                )
                http = TestClient(app.create(site), "http://127.0.0.1", backend="trio")
                apps[node.path] = stack.enter_context(http)
            return Client(apps[node.path], node.tokens.issue(user, scopes=scopes or None))

        yield make


@pytest.fixture
def api(client_of, node):
    """The user alice on `node`."""
    return client_of(node)
