import subprocess
import threading
from datetime import timedelta

import pytest

from meshnode import ConflictError, InputError, Node, NotFoundError
from meshnode.feed import notices
from meshnode.local.api_tokens import Verifier
from meshnode.log.events import new_event


def texts(events):
    return [each.data["text"] for each in events]


def test_events_are_read_by_type_and_go_on_from_a_bookmark(node):
    for text in ("One", "Two", "Three"):
        node.memory.learn(text, subject="a.py")
    node.memory.learn("Mine", subject="a.py", private=True)
    first, *others = node.events.read(types=["context.*"])
    assert texts([first, *others]) == ["One", "Two", "Three"]
    assert list(node.events.read(after=first.bookmark)) == others
    with pytest.raises(ConflictError, match="from another node"):
        node.events.read(after="1-00000000")


def test_each_user_reads_only_their_own_notices(node):
    notices.add(node._log, "alice", "process.completed", {"text": "Hers"})
    assert texts(node.events.as_user("Alice").read(types="process.*")) == ["Hers"]
    assert texts(node.events.read(types="process.*")) == []


def test_the_payload_of_an_unknown_kind_is_not_shown(node):
    node._log.append([new_event("later.kind", node._log.clock(), b'{"text":"Hidden"}')])
    (event,) = node.events.read(types=["later.*"])
    assert (event.kind, event.data, event.purged) == ("later.kind", None, False)


def test_following_gives_what_another_connection_writes_and_ends_in_time(node):
    node.memory.learn("Before", subject="a.py")
    events = node.events.follow(timeout=60)
    with Node.open(node.path) as other:
        writer = threading.Thread(target=lambda: other.memory.learn("After", subject="a.py"))
        writer.start()
        assert next(events).data["text"] == "After"
        writer.join()
    assert list(node.events.follow(timeout=0)) == []


def test_a_webhook_belongs_to_its_user_and_gets_later_events(node):
    hers = node.webhooks.as_user("alice")
    hook = hers.create("http://127.0.0.1:9/hook", ["context.*"])
    assert (hers.list(), node.webhooks.list()) == ([hook], [])
    with pytest.raises(NotFoundError):
        node.webhooks.secret(hook.id)
    node.register_built_ins()
    note = node.memory.learn("Later", subject="a.py")
    node.heartbeat.settle()
    (delivery,) = hers.deliveries(hook.id, status="failed").deliveries  # loopback is not allowed
    assert (delivery.event_id, delivery.attempts) == (note, 1)
    assert hers.retry(hook.id, delivery.id).status == "pending"
    hers.delete(hook.id)
    assert hers.list() == []


@pytest.mark.parametrize("url", ["ftp://example.org", "https://example.org/" + "x" * 2048])
def test_a_webhook_with_a_bad_url_is_not_stored(node, url):
    with pytest.raises(InputError):
        node.webhooks.create(url)
    assert node.webhooks.list() == []


def test_a_token_needs_known_scopes_and_a_lifetime(node):
    with pytest.raises(InputError, match="not a scope"):
        node.tokens.issue(scopes=["everything"])
    with pytest.raises(InputError, match="duration"):
        node.tokens.issue(expires=timedelta(days=-1))


def test_a_node_in_a_folder_of_its_own_takes_the_work_tree_that_it_is_given(tmp_path):
    (tree := tmp_path / "project").mkdir()
    with Node.init(tmp_path / "node", work_tree=tree) as node:
        node.memory.learn("Keep it small", subject=str(tree / "src/a.py"))
        assert "Keep it small" in str(node.memory.hint("src/a.py"))
    with pytest.raises(NotFoundError, match="no folder"):
        Node.open(tmp_path / "node", work_tree=tmp_path / "missing")


def test_a_work_tree_chooses_its_repository_s_node_from_any_of_its_folders(tmp_path):
    (tmp_path / "repo/src").mkdir(parents=True)
    subprocess.run(["git", "init", "-q", tmp_path / "repo"], check=True)
    with Node.init(work_tree=tmp_path / "repo") as made:
        made.memory.learn("Keep it small", subject="src/a.py")
    with Node.open(work_tree=tmp_path / "repo/src") as node:
        assert node.path == made.path == tmp_path.resolve() / "repo/.git/meshnode"
        assert "Keep it small" in str(node.memory.hint(str(tmp_path / "repo/src/a.py")))


def test_arguments_of_the_wrong_type_are_refused_by_name(node):
    hook = node.webhooks.create("https://example.org/hook")
    for call, error in (
        (lambda: node.events.read(after=7), InputError),
        (lambda: next(node.events.follow(timeout=timedelta(1))), InputError),
        (lambda: node.webhooks.get(hook), NotFoundError),
        (lambda: node.webhooks.retry(hook.id, hook), NotFoundError),
    ):
        with pytest.raises(error):
            call()
    assert node.webhooks.deliveries(hook.id, limit=10**30).total == 0


def test_a_token_for_an_empty_list_of_scopes_has_none(node):
    assert Verifier(node._team).verify(node.tokens.issue(scopes=[])).scopes == frozenset()
