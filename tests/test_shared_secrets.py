"""Secrets in what other nodes read, beside the memory: workflows, episodes, boards and records."""

import json
import warnings

import pytest

from meshnode import SecretWarning
from meshnode.conversations.episodes import Episode, Mention
from meshnode.conversations.retrieval import Knowledge
from meshnode.records import Add, Splice, Text
from meshnode.workflows import DONE, Fail, Result, Workflow, in_memory, step, wait

SECRET = "m3Rt8" + "Yq1Zx6c"
MASK = "[masked password]"


def is_stored(node):
    return any(SECRET.encode() in path.read_bytes() for path in node.path.glob("log.db*"))


@step()
def fetch(run):
    return Result("done", {"dsn": f"host=db password={SECRET}", "n": 1}, {"api_key": SECRET})


@step()
def deploy(run):
    raise Fail(f"deploy --token {SECRET} failed")


review = wait("review", "approved")
SHIP = Workflow(
    "ship",
    start=fetch,
    transitions={fetch: {"done": review}, review: {"approved": deploy}, deploy: {"done": DONE}},
)


def test_a_workflow_on_a_node_stores_no_secret(node):
    flows = node.workflows
    flows.register(SHIP)
    flows.run_on(node.heartbeat)
    with pytest.warns(SecretWarning, match="Masked 1 secret in the input"):
        flows.start("ship", "1", {"password": SECRET})
    with pytest.warns(SecretWarning, match="Masked 1 secret in the data"):
        flows.resume("ship", "1", "approved", {"note": f"DB_PASS={SECRET}"})
    node.heartbeat.settle()
    instance = flows.get("ship", "1")
    assert instance.context.initial == {"password": MASK}
    assert instance.context.steps["fetch"] == {"dsn": f"host=db password={MASK}", "n": 1}
    assert "--token [masked token] failed" in instance.problem
    assert not is_stored(node)


def test_a_workflow_that_no_one_else_reads_keeps_its_secrets():
    instance = in_memory(SHIP).start("ship", "1", {"password": SECRET})
    assert instance.context.initial == {"password": SECRET}
    assert instance.metadata == {"api_key": SECRET}


def test_an_episode_and_a_post_are_masked(node):
    text = f"API_KEY={SECRET}"
    episode = Episode("entity", "entity/a", "", text, [Mention(text, "concept", "user")])
    Knowledge(node._log, node.memory, "").add(episode._replace(details={"password": SECRET}))
    node.mail.post("builds", text)
    assert not is_stored(node)


@pytest.mark.parametrize(
    "fields",
    [
        {"password": SECRET},
        {"db": {"apiKey": SECRET}},
        {"env": Text(f"TOKEN={SECRET}")},
        {"env": Splice(f"TOKEN={SECRET}")},
        {"commands": Add(f"mysql -p{SECRET}")},
    ],
    ids=range(5),
)
def test_a_shared_record_keeps_a_secret_and_warns(node, fields):
    with pytest.warns(SecretWarning, match="every member can read") as caught:
        record = node.records.put("notes", "shared", fields)
    assert SECRET in json.dumps(record.fields)
    assert SECRET not in str(caught[0].message)
    with warnings.catch_warnings(action="error"):
        node.records.put("notes", "mine", fields, private=True)
        node.records.put("notes", "shared", {"owner": "ops"})


def test_the_command_line_warns_in_one_line(cli):
    cli("init")
    put = cli("record", "put", "notes/db", f"password={SECRET}", "--json")
    assert json.loads(put.stdout)["fields"] == {"password": SECRET}
    (line,) = put.stderr.splitlines()
    assert line.startswith("The field 'password' of a record in notes seems to hold a secret")
    assert cli("record", "put", "notes/db", "owner=ops").stderr == ""
