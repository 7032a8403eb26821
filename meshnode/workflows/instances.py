"""An instance: one run of a workflow, with its history and the state that follows from that.

Working out the state takes no definition, so any node can show any instance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.workflows.steps import Context


class Status(StrEnum):
    """Where an instance stands as a whole."""

    PENDING = auto()  # its owner has yet to take it up
    BLOCKED = auto()  # its owner lacks the definition
    RUNNING = auto()  # a step is active, or is to be retried
    WAITING = auto()  # it needs an event, or for a wait to run out
    FAILED = auto()  # a step is a dead letter, which may be retried
    COMPLETED = auto()
    CANCELLED = auto()


class Phase(StrEnum):
    """Where a step stands. Each is also the kind of the entry that puts it there."""

    TRIGGERED = auto()  # a transition leads to it, and it waits for other branches
    ACTIVE = auto()  # its function is queued or running
    WAITING = auto()  # for an event
    RETRYING = auto()  # an attempt has failed, and the next is not yet due
    DEAD = auto()  # it has failed for good, until someone retries it: a dead letter
    FINISHED = auto()


class Kind(StrEnum):
    """The kinds of entry that concern the whole instance, and no one step."""

    BEGAN = auto()
    BLOCKED = auto()
    ADOPTED = auto()
    CONTINUED = auto()  # it goes on after being blocked or adopted
    REFUSED = auto()  # a request could not be met
    COMPLETED = auto()
    CANCELLED = auto()


class Entry(NamedTuple):
    """One thing that happened, in an instance's history. Times are microseconds since 1970."""

    kind: str  # a Phase or a Kind
    at: int
    step: str = ""  # empty if it concerns the whole instance
    event: str = ""  # that the step ended with; for a wait, all that would end it
    data: Any = None  # a step's result or configuration, or what the instance began with
    until: int | None = None  # when a wait runs out, or a retry is due
    note: str = ""  # an error, or who asked for it
    request: str = ""  # the id of the request that it answers
    key: str = ""  # under which a finished step's data goes in the context
    metadata: Mapping[str, Any] | None = None  # is added to the instance's

    def to_json(self) -> dict[str, object]:
        """Returns the entry as JSON for people, with its times as text."""
        moments = {"at": self.at, "until": self.until}
        shown = {name: times.format_time(at) for name, at in moments.items() if at is not None}
        return self.stored() | shown

    def stored(self) -> dict[str, object]:
        """Returns the entry as it is stored, without the fields that have their default."""
        defaults = self._field_defaults
        return {k: v for k, v in self._asdict().items() if k not in defaults or v != defaults[k]}


class Request(NamedTuple):
    """What any node may ask of an instance's owner."""

    at: int
    id: str
    verb: str  # resume, retry or cancel
    by: str  # the name of the member that asked
    event: str = ""  # this and the next two are for a resume
    data: Any = None
    step: str = ""  # the wait that its author saw, and so the only one that it may end


class StepState(NamedTuple):
    """Where one step of an instance stands."""

    phase: Phase
    attempt: int = 0  # how many attempts have begun
    failures: int = 0  # since it was last retried by hand
    until: int | None = None  # when its wait runs out or its retry is due, in microseconds
    config: Mapping[str, Any] = {}  # from the transitions that led to it
    error: str = ""  # of the last attempt that failed
    awaits: tuple[str, ...] = ()  # the events that would end its wait


@dataclass(frozen=True, slots=True)
class Instance:
    """One run of a workflow, as it was when it was read."""

    id: str  # KEY::VALUE
    workflow: str  # the workflow's name
    value: str  # what it is about, such as an order's number
    version: int | None  # None until its owner has chosen one
    context: Context
    started_at: int  # microseconds since 1970
    owner: str = ""  # the name of the member that runs it
    epoch: int = 0  # how often it has been adopted
    steps: Mapping[str, StepState] = field(default_factory=dict)  # those reached so far, by name
    metadata: Mapping[str, Any] = field(default_factory=dict)
    tags: tuple[str, ...] = ()
    resumable: tuple[str, ...] | None = None  # the events that `resume` may bring, once begun
    history: tuple[Entry, ...] = ()  # oldest first
    requests: tuple[Request, ...] = ()  # those that are yet to be answered
    superseded: tuple[tuple[str, Entry], ...] = ()  # what owners did that does not count
    locator: str = ""  # its key in the storage
    ran_twice_on: tuple[str, ...] = ()  # owners with a second history, which is in `superseded`

    @property
    def status(self) -> Status:
        """Where it stands as a whole."""
        if not self.history or (self.resumable is None and self.history[-1].kind == Kind.ADOPTED):
            return Status.PENDING
        if (last := self.history[-1].kind) in (Kind.BLOCKED, Kind.COMPLETED, Kind.CANCELLED):
            return Status(last)
        phases = {state.phase for state in self.steps.values()}
        if Phase.DEAD in phases:
            return Status.FAILED
        is_idle = Phase.WAITING in phases and phases.isdisjoint((Phase.ACTIVE, Phase.RETRYING))
        return Status.WAITING if is_idle else Status.RUNNING

    @property
    def is_closed(self) -> bool:
        """Whether it has completed or been cancelled. A failed one is still open, for a retry."""
        return self.status in (Status.COMPLETED, Status.CANCELLED)

    @property
    def problem(self) -> str:
        """Why it is blocked or has failed. Otherwise it is empty."""
        if self.status is Status.BLOCKED:
            return self.history[-1].note
        dead = self.in_phase(Phase.DEAD) if self.status is Status.FAILED else {}
        return "; ".join(f"{name}: {state.error}" for name, state in dead.items())

    @property
    def warning(self) -> str:
        """Says so if an owner ran it twice. Otherwise it is empty."""
        if not self.ran_twice_on:
            return ""
        return (
            f"{' and '.join(self.ran_twice_on)} ran it twice, from a restored or copied folder;"
            " the steps marked superseded happened too, so check their effects"
        )

    def in_phase(self, *phases: Phase) -> dict[str, StepState]:
        """Returns the steps that are in any of these phases, by name."""
        return {name: state for name, state in self.steps.items() if state.phase in phases}

    def to_json(self) -> dict[str, object]:
        """Returns the instance as the HTTP API and `--json` show it."""
        return {
            "id": self.id,
            "workflow": self.workflow,
            "value": self.value,
            "version": self.version,
            "status": self.status,
            "problem": self.problem or None,
            "warning": self.warning or None,
            "owner": self.owner,
            "epoch": self.epoch,
            "started": times.format_time(self.started_at),
            "tags": self.tags,
            "metadata": self.metadata,
            "context": {"initial": self.context.initial, "steps": self.context.steps},
            "steps": {name: state.phase for name, state in self.steps.items()},
            "requests": [{"verb": r.verb, "event": r.event, "by": r.by} for r in self.requests],
            "history": [entry.to_json() for entry in self.history],
            "superseded": [entry.to_json() | {"owner": owner} for owner, entry in self.superseded],
        }


def extend(before: Instance, *added: Entry) -> Instance:
    """Returns the instance with more history, and with the state that follows from that."""
    if not added:
        return before
    steps, results = dict(before.steps), dict(before.context.steps)
    metadata = dict(before.metadata)
    began: dict[str, Any] = {}
    for entry in added:
        metadata |= entry.metadata or {}
        if entry.kind == Kind.BEGAN:
            began = entry.data
        elif entry.step:
            steps[entry.step] = _moved(steps.get(entry.step), entry)
            if entry.key:
                results[entry.key] = entry.data
    answered = {entry.request for entry in added}
    instance = replace(
        before,
        context=Context(began.get("initial", before.context.initial), results),
        steps=steps,
        metadata=metadata,
        history=before.history + added,
        requests=tuple(each for each in before.requests if each.id not in answered),
    )
    if not began:
        return instance
    tags, events = tuple(began["tags"]), tuple(began["resumable"])
    return replace(instance, id=began["id"], version=began["version"], tags=tags, resumable=events)


def _moved(state: StepState | None, entry: Entry) -> StepState:
    """Returns a step's state after one more entry about it."""
    phase = Phase(entry.kind)
    state = (state or StepState(phase))._replace(phase=phase, until=entry.until, awaits=())
    match phase:
        case Phase.WAITING:
            return state._replace(awaits=tuple(entry.event.split()))
        case Phase.TRIGGERED:
            return state._replace(config={**state.config, **(entry.data or {})})
        case Phase.ACTIVE:
            failures = 0 if entry.request else state.failures
            return state._replace(attempt=state.attempt + 1, failures=failures)
        case Phase.RETRYING | Phase.DEAD:
            return state._replace(failures=state.failures + 1, error=entry.note)
    return state
