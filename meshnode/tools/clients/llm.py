"""Asks a language model, by OpenAI's Chat Completions API or by Anthropic's Messages API."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError

from meshnode.errors import InputError
from meshnode.tools import egress
from meshnode.tools.clients import Call, Reply, requests
from meshnode.tools.clients.fields import Fields, Name, TextTemplate, Url
from meshnode.tools.clients.replies import Mask, content_of, failure_of, message_in
from meshnode.tools.egress import Response
from meshnode.tools.expressions import as_text, fill
from meshnode.tools.failures import Cause, ToolError

BASE_URLS = {"openai": "https://api.openai.com/v1", "anthropic": "https://api.anthropic.com"}
ANTHROPIC_VERSION = "2023-06-01"
ANTHROPIC_MAX_TOKENS = 4096  # that API has no default

_FINISH_REASONS = {
    "end_turn": "stop",
    "stop_sequence": "stop",
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "content_filter": "refusal",
}
# Both providers answer 429 also when the money has run out, which no retry cures.
_SPENT = (b"insufficient_quota", b"credit_balance_exhausted", b"enforced_spend_limit_reached")

_Tokens = Annotated[int, Field(ge=1, le=10_000_000)]
_Shape = TypeVar("_Shape", bound=BaseModel)


class Config(Fields):
    api: Literal["openai", "anthropic"]
    base_url: Url | None = None
    model: Name | None = None


class Operation(Fields):
    model: TextTemplate | None = None
    system: TextTemplate | None = None
    prompt: TextTemplate | None = None
    max_tokens: _Tokens | None = None
    temperature: Annotated[float, Field(ge=0, le=2)] | None = None


class _Message(Fields):
    role: Literal["system", "user", "assistant"]
    content: str


class _Input(Fields):
    model_config = ConfigDict(extra="ignore")  # the operation's templates may read other keys

    prompt: str | None = None
    messages: list[_Message] | None = None
    system: str | None = None
    max_tokens: _Tokens | None = None


@dataclass(frozen=True, slots=True)
class _Question:
    model: str
    messages: list[dict[str, str]]
    max_tokens: int | None
    temperature: float | None


class _Usage(BaseModel):
    """Token counts, under the names of both APIs. Anthropic counts cached input apart."""

    prompt_tokens: NonNegativeInt | None = None
    completion_tokens: NonNegativeInt | None = None
    input_tokens: NonNegativeInt | None = None
    cache_creation_input_tokens: NonNegativeInt | None = None
    cache_read_input_tokens: NonNegativeInt | None = None
    output_tokens: NonNegativeInt | None = None

    def counted(self) -> dict[str, int]:
        parts = (self.input_tokens, self.cache_creation_input_tokens, self.cache_read_input_tokens)
        return {
            "input_tokens": self.prompt_tokens or sum(filter(None, parts)),
            "output_tokens": self.completion_tokens or self.output_tokens or 0,
        }


class _Answer(BaseModel):
    model: str | None = None
    usage: _Usage | None = None

    def reply(self, question: _Question, text: str, finish_reason: str) -> Reply:
        reason = _FINISH_REASONS.get(finish_reason, finish_reason)
        output = {"text": text, "model": self.model or question.model, "finishReason": reason}
        return Reply(output, (self.usage or _Usage()).counted())


class _Block(BaseModel):
    type: str
    text: str = ""


class _Said(BaseModel):
    content: str | list[_Block] | None = None
    refusal: str | None = None


class _Choice(BaseModel):
    message: _Said
    finish_reason: str = "stop"  # null is an answer that did not finish


class _OpenAIAnswer(_Answer):
    choices: Annotated[list[_Choice], Field(min_length=1)]


class _AnthropicAnswer(_Answer):
    content: list[_Block]
    stop_reason: str = "end_turn"


async def call(config: Config, operation: Operation, call: Call) -> Reply:
    ask = _ask_openai if config.api == "openai" else _ask_anthropic
    return await ask(endpoint(config), _question(config, operation, call), call)


def endpoint(config: Config) -> str:
    """Returns the URL to post to. The base may lack `/v1`, since the providers' examples differ."""
    base = config.base_url or BASE_URLS[config.api]
    path = urlsplit(base).path.rstrip("/")
    last = "/chat/completions" if config.api == "openai" else "/messages"
    if path.endswith(last):
        return base
    has_version = bool(path) if config.api == "openai" else path.endswith("/v1")
    return requests.beneath(base, last if has_version else f"/v1{last}")


def _question(config: Config, operation: Operation, call: Call) -> _Question:
    """Builds the question from the tool's operation and the call's input.

    The input adds to the owner's system text, and may only lower the owner's limit of tokens.
    """

    def filled(template: str | None) -> str:
        value = fill(template, {"input": call.input})
        return "" if value is None else as_text(value)

    if operation.prompt is None:
        given = _Input.parse(call.input, "input")
    else:
        given = _Input(prompt=filled(operation.prompt))
    if (given.prompt is None) == (given.messages is None):
        raise InputError("the input needs either prompt or messages")
    turns = given.messages or [_Message(role="user", content=given.prompt or "")]
    if not any(each.content.strip() for each in turns if each.role != "system"):
        raise InputError("the prompt is empty")
    if not (model := filled(operation.model) or config.model):
        raise InputError("no model is named, in the service's config or in the tool's operation")
    system = "\n\n".join(filter(None, (filled(operation.system), given.system)))
    messages = [{"role": "system", "content": system}] if system else []
    messages += [each.written() for each in turns]
    limit = min(filter(None, (operation.max_tokens, given.max_tokens)), default=None)
    return _Question(model, messages, limit, operation.temperature)


async def _ask_openai(url: str, question: _Question, call: Call) -> Reply:
    """Asks by Chat Completions, trying both names of the token limit if it must.

    OpenAI's newer models refuse `max_tokens`, and Ollama knows no other name for it.
    """
    body = {"model": question.model, "messages": question.messages}
    is_openai = urlsplit(url).hostname == urlsplit(BASE_URLS["openai"]).hostname
    for name in ["max_completion_tokens"] if is_openai else ["max_tokens", "max_completion_tokens"]:
        options = {name: question.max_tokens, "temperature": question.temperature}
        response = await _post(url, requests.bearer(call), {**body, **options}, call)
        if response.status != 400 or b"max_completion_tokens" not in response.body:
            break
    answer = _parsed(_OpenAIAnswer, response, call)
    choice = answer.choices[0]
    if choice.message.refusal:
        return answer.reply(question, choice.message.refusal, "refusal")
    return answer.reply(question, _text(choice.message.content), choice.finish_reason)


async def _ask_anthropic(url: str, question: _Question, call: Call) -> Reply:
    system = [each["content"] for each in question.messages if each["role"] == "system"]
    body = {
        "model": question.model,
        "system": "\n\n".join(system) or None,
        "messages": [each for each in question.messages if each["role"] != "system"],
        "max_tokens": question.max_tokens or ANTHROPIC_MAX_TOKENS,
        "temperature": question.temperature,
    }
    headers = {"anthropic-version": ANTHROPIC_VERSION}
    if key := requests.key_of(call):
        headers["x-api-key"] = key
    answer = _parsed(_AnthropicAnswer, await _post(url, headers, body, call), call)
    return answer.reply(question, _text(answer.content), answer.stop_reason)


async def _post(url: str, headers: dict[str, str], body: dict[str, Any], call: Call) -> Response:
    return await egress.send(
        "POST",
        url,
        headers=headers | requests.tracing(call) | {"content-type": "application/json"},
        content=requests.encoded({key: each for key, each in body.items() if each is not None}),
        allowed=call.settings.destinations,
    )


def _parsed(shape: type[_Shape], response: Response, call: Call) -> _Shape:
    mask = Mask(call.secret)
    if failure := failure_of(response, mask):
        if response.status == 402 or any(code in response.body for code in _SPENT):
            advice = "the service's owner should check the account's credit and limits"
            raise ToolError(Cause.REJECTED, failure.reason, advice)
        raise failure
    content = content_of(response)
    try:
        return shape.model_validate(content)
    except ValidationError:
        said = mask.excerpt(message_in(content)) or "it is empty"
        reason = f"the model's reply was cut off or malformed: {said}"
        advice = "retry, and if it recurs check the service's api and baseUrl"
        raise ToolError(Cause.UNAVAILABLE, reason, advice) from None


def _text(content: str | list[_Block] | None) -> str:
    if isinstance(content, list):
        return "".join(block.text for block in content if block.type == "text")
    return content or ""
