"""An instance is what its history adds up to. That takes no definition, so any node can show it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import Any, NamedTuple

from meshnode import times
from meshnode.workflows.steps import Context


class Status(StrEnum):
    PENDING = auto()  # its owner has yet to take it up
    BLOCKED = auto()  # its owner lacks the definition
    RUNNING = auto()
    WAITING = auto()
    FAILED = auto()  # a step is a dead letter, which may be retried
    COMPLETED = auto()
    CANCELLED = auto()


class Phase(StrEnum):
    """Where a step stands. Each is also the kind of the entry that puts it there."""

    TRIGGERED = auto()  # a transition leads to it, and it waits for other branches
    ACTIVE = auto()
    WAITING = auto()
    RETRYING = auto()
    DEAD = auto()
    FINISHED = auto()


class Kind(StrEnum):
    """The entries that concern the whole instance."""

    BEGAN = auto()
    BLOCKED = auto()
    ADOPTED = auto()
    CONTINUED = auto()
    REFUSED = auto()
    COMPLETED = auto()
    CANCELLED = auto()


class Entry(NamedTuple):
    kind: str
    at: int
    step: str = ""
    event: str = ""  # for a wait, all that would end it
    data: Any = None
    until: int | None = None
    note: str = ""
    request: str = ""  # the one that it answers
    key: str = ""  # under which a finished step's data goes in the context
    metadata: Mapping[str, Any] | None = None

    def to_json(self) -> dict[str, object]:
        moments = {"at": self.at, "until": self.until}
        shown = {name: times.format_time(at) for name, at in moments.items() if at is not None}
        return self.stored() | shown

    def stored(self) -> dict[str, object]:
        defaults = self._field_defaults
        return {k: v for k, v in self._asdict().items() if k not in defaults or v != defaults[k]}


class Request(NamedTuple):
    """What any node may ask of an instance's owner."""

    at: int
    id: str
    verb: str  # resume, retry or cancel
    by: str
    event: str = ""
    data: Any = None
    step: str = ""  # the wait that its author saw, and so the only one that it may end


class StepState(NamedTuple):
    phase: Phase
    attempt: int = 0
    failures: int = 0  # since it was last retried by hand
    until: int | None = None
    config: Mapping[str, Any] = {}
    error: str = ""
    awaits: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Instance:
    id: str  # KEY::VALUE
    workflow: str
    value: str
    version: int | None  # None until its owner has chosen one
    context: Context
    started_at: int
    owner: str = ""
    epoch: int = 0
    steps: Mapping[str, StepState] = field(default_factory=dict)
    metadata: Mapping[str, Any] = field(default_factory=dict)
    tags: tuple[str, ...] = ()
    resumable: tuple[str, ...] | None = None
    history: tuple[Entry, ...] = ()
    requests: tuple[Request, ...] = ()  # those that are yet to be answered
    superseded: tuple[tuple[str, Entry], ...] = ()  # what earlier owners did, to no effect
    locator: str = ""  # its key in the storage

    @property
    def status(self) -> Status:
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
        return self.status in (Status.COMPLETED, Status.CANCELLED)

    @property
    def problem(self) -> str:
        """Why it is blocked or has failed."""
        if self.status is Status.BLOCKED:
            return self.history[-1].note
        dead = self.in_phase(Phase.DEAD) if self.status is Status.FAILED else {}
        return "; ".join(f"{name}: {state.error}" for name, state in dead.items())

    def in_phase(self, *phases: Phase) -> dict[str, StepState]:
        return {name: state for name, state in self.steps.items() if state.phase in phases}

    def to_json(self) -> dict[str, object]:
        return {
            "id": self.id,
            "workflow": self.workflow,
            "value": self.value,
            "version": self.version,
            "status": self.status,
            "problem": self.problem or None,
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
