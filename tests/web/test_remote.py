"""The remote over HTTP, where a URL is data."""

import pytest

from meshnode import Node
from tests.support.git_hosts import bare_repository, git


@pytest.mark.parametrize("url", ["{host}", "file://{host}", "http://127.0.0.1:9/a.git", "ext::id"])
def test_a_path_or_an_unsafe_transport_is_refused(api, tmp_path, url):
    bare_repository(host := tmp_path / "host.git")
    assert api.put("remote", {"url": url.format(host=host)}).status_code == 422
    assert api.get("remote").status_code == 404


@pytest.mark.slow
def test_a_remote_of_the_clone_is_added_exchanged_with_and_removed(client_of, tmp_path):
    bare_repository(host := tmp_path / "host.git")
    git(".", "init")
    git(".", "remote", "add", "origin", str(host))
    with Node.init() as node:
        api = client_of(node)
        assert "purge" in api.change("PUT", "remote", {"url": "origin"})["notice"]
        node.memory.learn("Exports are cut at noon", subject="exports")
        assert api.read("remote")["unsent"] == 1
        assert api.post("remote/exchanges", key="k").json()["result"]["sent"] == 1
        node.memory.learn("Imports start at one", subject="imports")
        assert api.post("remote/exchanges", key="k").status_code == 200
        assert api.read("remote")["unsent"] == 1
        assert api.change("DELETE", "remote") == {"problems": []}
        assert node.remote.status() is None
