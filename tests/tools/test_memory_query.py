import pytest

from meshnode.errors import InputError
from meshnode.tools.clients import check_config, check_operation
from meshnode.tools.failures import Cause, ToolError
from tests.support.services import call_service

NOTE = "The cache must stay bounded"


@pytest.fixture
def ask(node):
    node.memory.learn(NOTE, subject="src/auth.py")
    commit = {"message": "Add login", "files": ["src/auth.py", "src/login.py"]}
    node.memory.ingest([{"type": "vcs.commit", "data": commit}])

    async def query(name, /, **input):
        return (await call_service("memory", {}, {"query": name}, input, memory=node.memory)).output

    return query


async def test_a_context_comes_as_data_and_as_text(ask):
    context = await ask("context", name="src/auth.py", budget=500)
    assert [NOTE] in [each["evidence"] for each in context["relationships"]]
    assert NOTE in context["text"]
    assert (await ask("context", name="src/auth.py", depth=0))["relationships"] == []


async def test_search_and_related_give_lists(ask):
    assert [hit["text"] for hit in await ask("search", query="bounded cache", limit=1)] == [NOTE]
    assert await ask("related", name="src/auth.py") == ["src/login.py"]


async def test_a_hint_takes_one_file_or_several(ask):
    hint = await ask("hint", name="src/auth.py")
    assert NOTE in hint["text"]
    assert hint["topics"][0]["related"] == ["src/login.py"]
    assert NOTE in (await ask("hint", files=["README.md", "src/auth.py"]))["text"]


@pytest.mark.parametrize(
    ("query", "input", "reason"),
    [
        ("context", {}, "input.name: it is required"),
        ("context", {"name": "a", "depth": 99}, "depth must be from 0 to 8"),
        ("search", {"query": "a", "limt": 1}, "input.limt: there is no such field"),
        ("related", {"name": 7}, "input.name: should be a valid string"),
        ("hint", {}, "needs name or files"),
    ],
)
async def test_bad_input_is_named(ask, query, input, reason):
    with pytest.raises(ToolError) as raised:
        await ask(query, **input)
    assert raised.value.cause is Cause.INVALID_INPUT
    assert reason in raised.value.reason


def test_a_memory_service_only_reads_and_has_no_settings():
    with pytest.raises(InputError, match=r"operation\.query: should be 'context'"):
        check_operation("memory", {"query": "forget"})
    with pytest.raises(InputError, match=r"config\.url: there is no such field"):
        check_config("memory", {"url": "a"})
