"""A scripted model. It makes the tool calls that a test lists for a prompt, and saves each request.

A request holds the whole conversation so far, so what is in it is what the agent was told.
"""

import threading
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True, slots=True)
class Call:
    """A tool call, as a model makes it."""

    tool: str
    input: dict | str
    namespace: str | None = None


@dataclass(slots=True)
class Turn:
    """One prompt. `requests` has the one that brought it, and then the one after each call."""

    prompt: str
    calls: tuple[Call, ...]
    requests: list[dict] = field(default_factory=list)


def text_of(value):
    """All the strings in a part of a request."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return "\n".join(map(text_of, value))
    return value if isinstance(value, str) else ""


class Model:
    """`api` is the wire format: it has `prompts(request)` and `events(call, id)`."""

    def __init__(self, container, home, api):
        self.requests = []
        self._turns = []
        self._api = api
        source = Path(__file__).with_name("endpoint.py").read_text()
        self._endpoint = container.start("python", "-c", source, home=home)
        self.url = f"http://127.0.0.1:{self._endpoint.receive()['port']}"
        threading.Thread(target=self._answer, daemon=True).start()

    def expect(self, prompt, *calls):
        """Scripts the answer to a prompt: these calls, one at a time, and then a last word."""
        self._turns.append(Turn(prompt, calls))
        return self._turns[-1]

    def _answer(self):
        for request in self._endpoint:
            self.requests.append(request)
            call = None
            if turn := self._turn_of(request):
                call = next(iter(turn.calls[len(turn.requests) :]), None)
                turn.requests.append(request)
            self._endpoint.send(self._api.events(call, f"scripted_{len(self.requests)}"))

    def _turn_of(self, request):
        """The turn of the request's last prompt. A client's own chores belong to none."""
        for text in reversed(self._api.prompts(request)):
            for turn in reversed(self._turns):
                if turn.prompt in text:
                    return turn
        return None


def counts(turn, words):
    """How often the model has had these words: at the prompt, and after each call."""
    return [text_of(request).count(words) for request in turn.requests]
