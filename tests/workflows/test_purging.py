"""A purge blanks an instance's data, and leaves what happened as it was."""

import pytest

from meshnode.workflows import DONE, Fail, Result, Workflow, blanks, step, wait
from tests.support.nodes import exchange
from tests.workflows.test_across_nodes import converge, run

WORDS = ["input-word", "result-word", "metadata-word", "resume-word", "error-word"]


@pytest.fixture
def seen():
    """What each step was given, in order."""
    return []


@pytest.fixture
def nodes(new_mesh, seen):
    @step()
    def fetch(run):
        seen.append(run.steps)
        return Result("done", {"got": "result-word"}, metadata={"about": "metadata-word"})

    @step()
    def ship(run):
        seen.append(run.steps)
        if run.attempt == 1:
            raise Fail("error-word")

    pause = wait("pause", "go")
    routes = {fetch: {"done": pause}, pause: {"go": ship}, ship: {"done": DONE}}
    owner, other = new_mesh("owner", "other")
    run(owner, Workflow("w", start=fetch, transitions=routes))
    owner.workflows.start("w", "1", {"given": "input-word"})
    converge(owner, other)
    return owner, other


def purge(node, word):
    found = [each.id for each in node.recent(100) if word in str(each.data)]
    assert found
    for each in found:
        node.purge(each)


def outline(instance):
    history = [(each.kind, each.at, each.step, each.event) for each in instance.history]
    return instance.id, instance.status, instance.owner, instance.requests, history


@pytest.mark.parametrize("stage", ["failed", "completed"])
@pytest.mark.parametrize("word", WORDS)
def test_the_status_and_history_stay_and_nothing_runs_again(nodes, seen, word, stage):
    owner, other = nodes
    other.workflows.resume("w", "1", "go", {"said": "resume-word"})
    converge(*nodes)
    if stage == "completed":
        other.workflows.retry("w", "1")
        converge(*nodes)
    before, calls = other.workflows.get("w", "1"), len(seen)
    assert (before.status, word in str(before)) == (stage, True)
    purge(other, word)
    converge(*nodes)
    after = owner.workflows.get("w", "1")
    assert (outline(after), len(seen)) == (outline(before), calls)
    assert word not in str(after)
    for node in nodes:
        with node._log.reading() as db:
            assert word.encode() not in db.serialize()
        assert node.verify().ok


def test_a_waiting_instance_goes_on_without_the_purged_result(nodes, seen):
    owner, other = nodes
    purge(other, "result-word")
    exchange(owner, other)
    assert owner.workflows.get("w", "1").status == "waiting"
    other.workflows.resume("w", "1", "go")
    converge(*nodes)
    assert seen == [{}, {"fetch": None, "pause": None}]


def test_the_links_between_the_parts_of_a_forked_history_stay():
    link = {"follows.0123456789abcdef": "fedcba9876543210"}
    assert blanks.blanked(link) == link
