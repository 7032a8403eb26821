"""A step: what it declares, what it is given, and what it returns."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Protocol

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.errors import InputError

TIMEOUT = "timeout"  # the event of a wait that has run out


class Fail(Exception):  # noqa: N818
    """A step raises this to fail at once. Any other exception is retried first."""


class Connector(Protocol):
    """An outside service. Steps reach it through `Run.call`, so a test can put another in."""

    @property
    def actions(self) -> Collection[str]:
        """The names of the actions that `execute` takes."""

    def execute(self, action: str, params: Mapping[str, Any], config: Mapping[str, Any]) -> Any:
        """Performs an action and returns its result. `config` is that of the calling step."""


@dataclass(frozen=True, slots=True)
class Context:
    """What an instance knows so far. A `Choice` decides by it."""

    initial: Mapping[str, Any]  # the instance's input
    steps: Mapping[str, Any]  # each finished step's data, under its key


@dataclass(frozen=True, slots=True)
class Run:
    """What a step's function is given, for one attempt."""

    value: str  # the instance's business value
    initial: Mapping[str, Any]  # the instance's input
    steps: Mapping[str, Any]  # each finished step's data, under its key
    config: Mapping[str, Any]  # the workflow's for this step, with the transition's on top
    attempt: int  # from 1
    idempotency_key: str  # the same in every attempt at this step, on any owner
    node: Any = None  # the `Node` that runs it, if one does
    connectors: Mapping[str, Connector] = field(default_factory=dict)
    # Says that the step is alive. One that does so, and then stops for 90 s, is run again.
    pulse: Callable[[], None] = lambda: None

    def call(self, connector: str, action: str, /, **params: object) -> Any:
        """Performs an action of one of the workflow's connectors. Raises Fail if there is none."""
        if connector not in self.connectors or action not in self.connectors[connector].actions:
            raise Fail(f"the workflow has no connector {connector} with the action {action}")
        return self.connectors[connector].execute(action, params, self.config)


@dataclass(frozen=True, slots=True)
class Result:
    """How a step ended: its event and its data. With one event, the data alone will do."""

    event: str
    data: Any = None
    metadata: Mapping[str, Any] | None = None  # is added to the instance's


@dataclass(frozen=True, slots=True, eq=False)
class Step:
    """One step of a workflow. Make one with `step` or `wait`."""

    name: str
    key: str  # under which its data goes in the context
    events: tuple[str, ...]  # the ways in which it can end
    function: Callable[[Run], object] | None = None  # with none, it only waits or joins
    waits: bool = False  # whether it waits for `resume` to bring one of its events
    timeout: timedelta | None = None  # of each attempt
    patience: timedelta | None = None  # how long it waits, before the event `timeout`
    attempts: int = 1  # before it becomes a dead letter
    backoff: timedelta = timedelta()  # the pause before its first retry, which then doubles

    def __call__(self, run: Run) -> object:
        return self.function and self.function(run)

    def __repr__(self) -> str:
        return self.name

    def using(self, **config: object) -> "Configured":
        """Returns this step with a configuration, to be the target of a transition."""
        return Configured(self, config)


@dataclass(frozen=True, slots=True)
class Configured:
    """A step with the configuration that a transition gives it, as `Step.using` returns."""

    step: Step
    config: Mapping[str, object]


DONE = Step("DONE", "DONE", ())


def step(
    *events: str,
    name: str | None = None,
    key: str | None = None,
    timeout: timedelta | None = None,
    attempts: int = 3,
    backoff: timedelta = timedelta(seconds=1),
    waits: bool | timedelta = False,
) -> Callable[[Callable[[Run], object]], Step]:
    """Makes a step of `function(run)`, sync or async. With no `events`, its one event is `done`.

    With `waits`, unless it returns a `Result`, the step then waits for one of its events from
    `resume`: for good, or for that long.
    """
    if any(map(callable, events)):
        raise InputError("write @step() with brackets, and any events inside them")
    if type(attempts) is not int or attempts < 1:
        raise InputError(f"attempts is a whole number from 1, not {describe(attempts)}")
    patience = None if isinstance(waits, bool) else waits
    for duration in (timeout, backoff, patience):
        times.span(timedelta() if duration is None else duration)

    def declare(function: Callable[[Run], object]) -> Step:
        chosen = check_name(name or function.__name__, "a step")
        chosen_key = check_name(key or chosen, "a key")
        naming = (chosen, chosen_key, _events(events or ("done",), patience))
        return Step(*naming, function, waits is not False, timeout, patience, attempts, backoff)

    return declare


def wait(name: str, *events: str, timeout: timedelta | None = None) -> Step:
    """Makes a step that only waits for one of `events`. After `timeout`, its event is `timeout`."""
    if timeout is not None:
        times.span(timeout)
    elif not events:
        raise InputError(f"the wait {name} needs an event or a timeout")
    check_name(name, "a step")
    return Step(name, name, _events(events, timeout), waits=True, patience=timeout)


def check_name(name: object, what: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise InputError(
            f"{describe(name)} cannot name {what}; use 1 to 100 letters, digits or _.-"
        )
    return name


def _events(events: tuple[str, ...], patience: timedelta | None) -> tuple[str, ...]:
    names = events if patience is None else (*events, TIMEOUT)
    return tuple(dict.fromkeys(check_name(each, "an event") for each in names))
