"""Services for tools to call, each on a loopback thread.

with HttpService() as service:
    service.script(Answer(status=429, headers={"Retry-After": "1"}), Answer({"ok": True}))
    ...  # call service.url, with service.address among the node's `destinations`
    assert service.requests[0].headers["authorization"] == "Bearer key"

with LlmService(reply=lambda asked: asked.prompt.upper()) as model:
    model.script(error(529), STALL)  # the first two requests; the rest get `reply`
"""

import json
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import trio

from meshnode.local.config import Config
from meshnode.tools import clients
from tests.support.waiting import until


@dataclass
class Request:
    method: str
    path: str  # as it was sent, without the query
    query: dict[str, list[str]]
    headers: Message
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


@dataclass
class Answer:
    body: object = b""  # bytes go as they are, a str as plain text, and anything else as JSON
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    is_stalled: bool = False  # until the service is released or closed
    is_cut_off: bool = False  # halfway through the body


STALL = Answer(is_stalled=True)


def echo(request):
    body = request.body.decode(errors="replace")
    headers = {name.lower(): value for name, value in request.headers.items()}
    return Answer(vars(request) | {"headers": headers, "body": body})


class HttpService:
    """Gives the scripted answers in turn, and then those of `respond`. Records each request."""

    def __init__(self, respond=echo, tls=None):
        self.respond = respond
        self.requests = []
        self._script = deque()
        self._released = threading.Event()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.service = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_port
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"{'https' if tls else 'http'}://{self.address}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def script(self, *answers):
        """Each is an Answer, or a function from a Request to one."""
        self._script.extend(answers)

    def release(self):
        """Lets stalled answers go out, now and from now on."""
        self._released.set()

    def close(self):
        self.release()
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def _answer(self, request):
        self.requests.append(request)
        try:
            answer = self._script.popleft()
        except IndexError:
            answer = self.respond
        answer = answer(request) if callable(answer) else answer
        if answer.is_stalled:
            self._released.wait(120)
        return answer


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(BaseHTTPRequestHandler):
    def _serve(self):
        path, _, query = self.requestline.split()[1].partition("?")
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        query = parse_qs(query, keep_blank_values=True)
        answer = self.server.service._answer(Request(self.command, path, query, self.headers, body))
        match answer.body:
            case bytes(content):
                kind = "application/octet-stream"
            case str(text):
                content, kind = text.encode(), "text/plain; charset=utf-8"
            case value:
                content, kind = json.dumps(value).encode(), "application/json"
        headers = {"content-type": kind, "content-length": len(content)}
        headers |= {name.lower(): value for name, value in answer.headers.items()}
        with suppress(OSError):  # the caller has left
            self.send_response(answer.status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if answer.is_cut_off else content)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = _serve  # noqa: N815

    def log_message(self, *arguments):
        pass


@dataclass
class Asked:
    """A request to a model, the same for both APIs."""

    api: str
    model: str
    system: str
    messages: list[dict[str, str]]  # those of the user and the assistant
    max_tokens: int | None

    @property
    def prompt(self):
        return self.messages[-1]["content"]


_ERROR_TYPES = {
    400: "invalid_request_error",
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    429: "rate_limit_error",
    529: "overloaded_error",
}


def error(status, message="It went wrong", *, retry_after=None, code=None):
    """For `LlmService.script`: an error in the shape of the API that is asked."""

    def answer(request):
        details = {"type": _ERROR_TYPES.get(status, "api_error"), "message": message}
        if request.path.endswith("/messages"):
            details |= {"details": {"error_code": code}} if code else {}
            body = {"type": "error", "error": details}
        else:
            body = {"error": details | {"param": None, "code": code}}
        return Answer(body, status, {"Retry-After": retry_after} if retry_after else {})

    return answer


class LlmService(HttpService):
    """Speaks OpenAI's Chat Completions and Anthropic's Messages. A token is a word.

    `reply` takes an Asked and returns text, or an Answer. With a `key`, no other is accepted.
    """

    def __init__(self, reply=lambda asked: f"You said: {asked.prompt}", key=None):
        self.reply = reply
        self.key = key
        self.asked = []
        super().__init__(self.complete)

    def config(self, api="openai", model="small"):
        return {"api": api, "baseUrl": self.url, "model": model}

    def complete(self, request):
        api = {"/v1/chat/completions": "openai", "/v1/messages": "anthropic"}.get(request.path)
        if api is None or request.method != "POST":
            return error(404, "Not found")(request)
        name, prefix = ("authorization", "Bearer ") if api == "openai" else ("x-api-key", "")
        if self.key and request.headers[name] != prefix + self.key:
            return error(401, f"Incorrect API key: {request.headers[name]}")(request)
        if problem := _problem(api, request):
            return error(400, problem)(request)
        body = request.json
        system = [each["content"] for each in body["messages"] if each["role"] == "system"]
        turns = [each for each in body["messages"] if each["role"] != "system"]
        limit = body.get("max_tokens", body.get("max_completion_tokens"))
        asked = Asked(api, body["model"], body.get("system", "\n\n".join(system)), turns, limit)
        self.asked.append(asked)
        text = self.reply(asked)
        return text if isinstance(text, Answer) else Answer(_completion(asked, text))


def _problem(api, request):
    body = request.json
    required, optional = {"model", "messages"}, {"temperature", "max_tokens", "stream"}
    roles = {"user", "assistant"}
    if api == "anthropic":
        required, optional = required | {"max_tokens"}, optional | {"system"}
        if request.headers["anthropic-version"] != "2023-06-01":
            return "anthropic-version: header is required"
    else:
        optional, roles = optional | {"max_completion_tokens"}, roles | {"system"}
    if request.headers["content-type"] != "application/json":
        return "The body is not JSON"
    if wrong := (required - body.keys()) | (body.keys() - required - optional):
        return f"Missing or unknown: {sorted(wrong)}"
    if None in body.values() or any(each["role"] not in roles for each in body["messages"]):
        return "A field is null, or a role is unknown"
    return None


def _completion(asked, text):
    is_cut = asked.max_tokens is not None and len(text.split()) > asked.max_tokens
    text = " ".join(text.split()[: asked.max_tokens]) if is_cut else text
    read = len(" ".join([asked.system, *(each["content"] for each in asked.messages)]).split())
    written = len(text.split())
    if asked.api == "anthropic":
        return {
            "id": "msg_1",
            "type": "message",
            "role": "assistant",
            "model": asked.model,
            "content": [{"type": "text", "text": text}],
            "stop_reason": "max_tokens" if is_cut else "end_turn",
            "stop_sequence": None,
            "usage": {"input_tokens": read, "output_tokens": written},
        }
    message = {"role": "assistant", "content": text, "refusal": None}
    usage = {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
    return {
        "id": "chatcmpl-1",
        "object": "chat.completion",
        "created": 1,
        "model": asked.model,
        "choices": [
            {"index": 0, "message": message, "finish_reason": "length" if is_cut else "stop"}
        ],
        "usage": usage,
    }


async def call_service(
    type, config, operation, input=None, *, secret=None, memory=None, **settings
):
    """Calls a client as a worker does, with its config and operation checked first."""
    call = clients.Call(
        config=clients.check_config(type, config),
        operation=clients.check_operation(type, operation),
        input=input or {},
        secret=secret,
        idempotency_key="key-1",
        correlation_id="trace-1",
        settings=Config(**settings),
        memory=memory,
    )
    return await clients.call(type, call)


async def cancel_when(condition, function, *arguments):
    """Runs `function`, and cancels it as a time limit would once `condition()` is true."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(function, *arguments)
        await trio.to_thread.run_sync(until, condition, abandon_on_cancel=True)
        nursery.cancel_scope.cancel()
