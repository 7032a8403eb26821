import pytest

from meshnode.tools.clients import llm
from meshnode.tools.failures import Cause, ToolError
from tests.support.services import STALL, Answer, LlmService, call_service, cancel_when, error

both = pytest.mark.parametrize("api", ["openai", "anthropic"])
HELLO = {"prompt": "Hello"}


@pytest.fixture
def model():
    with LlmService() as started:
        yield started


async def ask(model, api, operation=None, input=HELLO, secret=None):
    options = {"secret": secret, "destinations": (model.address,)}
    return await call_service("llm", model.config(api), operation or {}, input, **options)


async def failure(*arguments, **options):
    with pytest.raises(ToolError) as raised:
        await ask(*arguments, **options)
    return raised.value


@both
async def test_a_prompt_is_filled_and_its_tokens_are_counted(model, api):
    model.key = "sk-1"
    operation = {"model": "big", "system": "Be {{ input.tone }}", "prompt": "Sum {{ input.n }}"}
    reply = await ask(
        model, api, operation | {"temperature": 0}, {"tone": "brief", "n": [1]}, "sk-1"
    )
    assert reply.output == {"text": "You said: Sum [1]", "model": "big", "finishReason": "stop"}
    assert reply.usage == {"input_tokens": 4, "output_tokens": 4}
    assert (model.asked[0].api, model.asked[0].system) == (api, "Be brief")
    assert model.requests[0].json["temperature"] == 0
    assert model.requests[0].headers["x-correlation-id"] == "trace-1"


@both
async def test_input_may_bring_a_conversation_but_not_lift_the_owners_limit(model, api):
    turns = [{"role": role, "content": role} for role in ("system", "user", "assistant", "user")]
    input = {"messages": turns, "system": "Theirs", "maxTokens": 999}
    reply = await ask(model, api, {"system": "Ours", "maxTokens": 2}, input)
    assert (reply.output["text"], reply.output["finishReason"]) == ("You said:", "length")
    assert (model.asked[0].system, model.asked[0].messages) == (
        "Ours\n\nTheirs\n\nsystem",
        turns[1:],
    )


async def test_ollama_gets_no_key_and_the_limit_that_it_knows(model):
    await ask(model, "openai", input=HELLO | {"maxTokens": 9})
    (sent,) = model.requests
    assert "authorization" not in sent.headers
    messages = [{"role": "user", "content": "Hello"}]
    assert sent.json == {"model": "small", "messages": messages, "max_tokens": 9}


async def test_a_model_that_refuses_max_tokens_is_asked_by_the_newer_name(model):
    model.script(error(400, "Unsupported parameter: use 'max_completion_tokens' instead."))
    await ask(model, "openai", {"maxTokens": 9})
    assert model.requests[1].json.keys() == {"model", "messages", "max_completion_tokens"}


async def test_the_provider_itself_gets_the_newer_name_at_once(model, monkeypatch):
    monkeypatch.setitem(llm.BASE_URLS, "openai", model.url)
    await ask(model, "openai", {"maxTokens": 9})
    assert [each.json["max_completion_tokens"] for each in model.requests] == [9]


@pytest.mark.parametrize(
    ("api", "base", "url"),
    [
        ("openai", None, "https://api.openai.com/v1/chat/completions"),
        ("anthropic", None, "https://api.anthropic.com/v1/messages"),
        ("openai", "http://a.test:1/v1/", "http://a.test:1/v1/chat/completions"),
        ("openai", "http://a.test/b?v=1", "http://a.test/b/chat/completions?v=1"),
        ("openai", "http://a.test/chat/completions", "http://a.test/chat/completions"),
        ("anthropic", "http://a.test/v1", "http://a.test/v1/messages"),
        ("anthropic", "http://a.test/b", "http://a.test/b/v1/messages"),
    ],
)
def test_a_base_url_is_taken_as_the_providers_write_it(api, base, url):
    assert llm.endpoint(llm.Config(api=api, baseUrl=base)) == url


async def test_thinking_is_left_out_and_cached_input_is_counted(model):
    blocks = [{"type": "thinking", "thinking": "Hm"}, *({"type": "text", "text": t} for t in "ab")]
    usage = {"input_tokens": 1, "cache_read_input_tokens": 10, "cache_creation_input_tokens": None}
    model.script(Answer({"content": blocks, "stop_reason": "stop_sequence", "usage": usage}))
    reply = await ask(model, "anthropic")
    assert reply.output == {"text": "ab", "model": "small", "finishReason": "stop"}
    assert reply.usage == {"input_tokens": 11, "output_tokens": 0}


async def test_a_refusal_is_an_answer(model):
    message = {"content": None, "refusal": "No"}
    model.script(Answer({"choices": [{"message": message, "finish_reason": "stop"}]}))
    output = (await ask(model, "openai")).output
    assert (output["text"], output["finishReason"]) == ("No", "refusal")


@both
async def test_each_error_has_its_cause_and_the_providers_words(model, api):
    spent = "insufficient_quota" if api == "openai" else "enforced_spend_limit_reached"
    for answer, cause, seconds in [
        (error(400, "Why"), Cause.REJECTED, 0),
        (error(429, "Why", retry_after=12), Cause.RATE_LIMITED, 12),
        (error(429, "Why", code=spent), Cause.REJECTED, 0),
        (error(529, "Why"), Cause.UNAVAILABLE, 0),
    ]:
        model.script(answer)
        failed = await failure(model, api)
        assert (failed.cause, failed.retry_after, failed.reason[-5:]) == (cause, seconds, ": Why")


@both
async def test_a_wrong_key_is_not_quoted(model, api):
    model.key = "sk-right"
    failed = await failure(model, api, secret="sk-wrong")
    assert failed.cause is Cause.UNAUTHORIZED
    assert failed.reason.endswith("[secret]")


@both
async def test_a_broken_reply_is_transient(model, api):
    unfinished = {"choices": [{"message": {}, "finish_reason": None}]}
    for answer in [
        lambda request: Answer(model.complete(request).body, is_cut_off=True),
        Answer(b'{"content": [{"type": "te'),
        Answer("<html>"),
        Answer(),
        Answer({"choices": [], "content": 1}),
        Answer(unfinished | {"content": [], "stop_reason": None}),
    ]:
        model.script(answer)
        failed = await failure(model, api)
        assert failed.is_transient
        assert "cut off or malformed" in failed.reason


async def test_a_stalled_model_can_be_cancelled(model):
    model.script(STALL)
    await cancel_when(lambda: model.requests, ask, model, "openai")
    assert (await ask(model, "openai")).output["text"] == "You said: Hello"


@pytest.mark.parametrize(
    ("input", "reason"),
    [
        ({}, "either prompt or messages"),
        (HELLO | {"messages": []}, "either prompt or messages"),
        ({"messages": []}, "the prompt is empty"),
        ({"messages": [{"role": "tool", "content": "a"}]}, "input.messages.0.role"),
        (HELLO | {"maxTokens": 0}, "input.maxTokens"),
    ],
)
async def test_bad_input_is_refused_before_it_costs_anything(model, input, reason):
    failed = await failure(model, "openai", input=input)
    assert (failed.cause, model.requests) == (Cause.INVALID_INPUT, [])
    assert reason in failed.reason
