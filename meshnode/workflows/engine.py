"""The rules of a workflow. Each function takes an instance, and returns it with more history.

A job is one attempt at one step. A request is a resume, a retry or a cancel, from any node. A dead
letter is a step that has failed for good, until someone retries it.

1. A transition triggers a step. The step activates once nothing that is still open can lead to it,
   so a join waits for exactly those branches that can still run, and no step runs twice.
2. A request waits until it can be met. So a resume that comes before its wait is kept. But a
   second resume of one wait is refused, so that it cannot end the next.
3. While a step is a dead letter, no other starts.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.base.retry import MAX_PAUSE, back_off
from meshnode.heartbeat.run_beat import explain
from meshnode.workflows.definitions import Workflow, follow
from meshnode.workflows.instances import Entry, Instance, Kind, Phase, Request, Status, extend
from meshnode.workflows.steps import DONE, TIMEOUT, Configured, Result, Step

_OPEN = (Phase.TRIGGERED, Phase.ACTIVE, Phase.WAITING, Phase.RETRYING, Phase.DEAD)


class Job(NamedTuple):
    """One attempt at one step. Attempts count from 1."""

    step: str
    attempt: int


def advance(workflow: Workflow | None, instance: Instance, now: int) -> Instance:
    """Moves an instance as far as it can go without calling a step's function.

    It begins the instance, answers requests, fires timers and joins branches.
    """
    if instance.is_closed:
        return instance
    if cancel := next((each for each in instance.requests if each.verb == "cancel"), None):
        return extend(instance, Entry(Kind.CANCELLED, now, note=_by(cancel), request=cancel.id))
    if workflow is None or not instance.steps.keys() <= workflow.steps.keys():
        return _block(instance, now, is_changed=workflow is not None)
    if instance.resumable is None:
        instance = _begin(workflow, instance, now)
    elif instance.history[-1].kind in (Kind.BLOCKED, Kind.ADOPTED):
        instance = extend(instance, Entry(Kind.CONTINUED, now))
    while (moved := next(_moves(workflow, instance, now), None)) is not None:
        instance = moved
    return instance


def situation(instance: Instance) -> tuple[object, ...]:
    """Returns all that decides whether `advance` moves an instance, other than the time."""
    return (
        *(instance.workflow, instance.version, instance.resumable is None),
        [(e.kind, e.note if e.kind == Kind.BLOCKED else "") for e in instance.history[-1:]],
        sorted((name, state.phase) for name, state in instance.steps.items()),
        sorted({(each.verb, each.event, each.step) for each in instance.requests}),
    )


def jobs(instance: Instance) -> list[Job]:
    """Returns the attempts that are to be run now."""
    if instance.is_closed or instance.status is Status.BLOCKED:
        return []
    return [Job(name, state.attempt) for name, state in instance.in_phase(Phase.ACTIVE).items()]


def continuations(instance: Instance) -> int:
    """Counts how often it went on after being blocked or adopted. Each time, it gets new jobs."""
    return sum(entry.kind == Kind.CONTINUED for entry in instance.history)


def next_due(instance: Instance) -> int | None:
    """Returns when the next wait runs out or the next retry is due, or None."""
    if instance.status not in (Status.RUNNING, Status.WAITING):
        return None
    return min((s.until for s in instance.steps.values() if s.until is not None), default=None)


def complete(
    workflow: Workflow,
    instance: Instance,
    name: str,
    result: Result,
    now: int,
    request: Request | None = None,
) -> Instance:
    """Finishes a step and triggers what its event leads to.

    If the `Choice` of that event raises, the step becomes a dead letter instead.
    """
    step = workflow.steps[name]
    entry = Entry(Phase.FINISHED, now, name, result.event)
    entry = entry._replace(note=_by(request), request=request.id) if request else entry
    finished = extend(
        instance, entry._replace(data=result.data, key=step.key, metadata=result.metadata)
    )
    try:
        targets = follow(workflow, step, result.event, finished.context)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return extend(instance, entry._replace(kind=Phase.DEAD, note=problem_of(error)))
    return extend(finished, *(_triggered(each, now) for each in targets if each.step is not DONE))


def suspend(workflow: Workflow, instance: Instance, name: str, data: Any, now: int) -> Instance:
    """Makes a step wait for an event, now that its function has returned `data`."""
    step = workflow.steps[name]
    key = "" if data is None else step.key
    return extend(instance, _waiting(step, now)._replace(data=data, key=key))


def fail(
    workflow: Workflow, instance: Instance, name: str, error: str, now: int, *, is_final: bool
) -> Instance:
    """Records a failed attempt. The step is retried later, or else becomes a dead letter."""
    step, failures = workflow.steps[name], instance.steps[name].failures
    if is_final or failures + 1 >= step.attempts:
        return extend(instance, Entry(Phase.DEAD, now, name, note=error))
    delay = back_off(times.span(step.backoff), MAX_PAUSE, failures)
    return extend(instance, Entry(Phase.RETRYING, now, name, until=now + delay, note=error))


def problem_of(error: BaseException) -> str:
    """Describes a step's exception for the history."""
    return explain(error).removeprefix("Fail: ").removeprefix("Retry: ")


def _begin(workflow: Workflow, instance: Instance, now: int) -> Instance:
    about = {
        "id": f"{workflow.key}::{instance.id.partition('::')[2]}",
        "version": workflow.version,
        "initial": instance.context.initial,
        "tags": workflow.tags,
        "resumable": workflow.resumable,
    }
    began = Entry(Kind.BEGAN, now, data=about, metadata=workflow.metadata or None)
    return extend(instance, began, _triggered(workflow.start, now))


def _block(instance: Instance, now: int, is_changed: bool) -> Instance:
    """Records, once, that the owner lacks the instance's workflow or has one with other steps."""
    version = "" if instance.version is None else f"version {instance.version} of "
    lack = "has other steps in" if is_changed else "lacks"
    note = f"{instance.owner} {lack} {version}the workflow {instance.workflow}"
    is_said = instance.status is Status.BLOCKED and instance.problem == note
    return instance if is_said else extend(instance, Entry(Kind.BLOCKED, now, note=note))


def _moves(workflow: Workflow, instance: Instance, now: int) -> Iterator[Instance]:
    """Yields the instance after each thing that can happen next. Only the first is taken."""
    if instance.is_closed:
        return
    dead = instance.in_phase(Phase.DEAD)
    for name in instance.in_phase(Phase.ACTIVE):
        if (step := workflow.steps[name]).function is None:  # it only joins
            yield complete(workflow, instance, name, Result(step.events[0]), now)
    for request in instance.requests:
        if request.step in instance.in_phase(Phase.FINISHED):
            yield _refuse(instance, request, f"{request.step} had already finished", now)
        elif request.verb == "retry" and dead:
            yield extend(instance, *(_activated(workflow, name, now, request) for name in dead))
        elif request.verb == "resume" and request.event in workflow.resumable:
            for name in instance.in_phase(Phase.WAITING):
                if request.event in workflow.steps[name].events and request.step in ("", name):
                    yield _resume(workflow, instance, name, request.event, now, request)
        else:
            what = f"it has no event {request.event}" if request.event else "nothing has failed"
            yield _refuse(instance, request, what, now)
    if dead:
        return
    open_steps = instance.in_phase(*_OPEN)
    for name, state in open_steps.items():
        if state.until is not None and state.until <= now:
            if state.phase is Phase.WAITING:
                yield _resume(workflow, instance, name, TIMEOUT, now, None)
            else:
                yield extend(instance, _activated(workflow, name, now))
        elif state.phase is Phase.TRIGGERED and not any(
            name in workflow.descendants[other] for other in open_steps
        ):
            yield extend(instance, _activated(workflow, name, now))
    if not open_steps:
        yield extend(instance, Entry(Kind.COMPLETED, now))


def _refuse(instance: Instance, request: Request, reason: str, now: int) -> Instance:
    note = f"{request.verb} {_by(request)}: {reason}"
    return extend(instance, Entry(Kind.REFUSED, now, note=note, request=request.id))


def _resume(
    workflow: Workflow, instance: Instance, name: str, event: str, now: int, request: Request | None
) -> Instance:
    """Ends a step's wait. The request's data replaces the step's, or merges if both are objects."""
    data = instance.context.steps.get(workflow.steps[name].key)
    if request and request.data is not None:
        are_objects = isinstance(data, dict) and isinstance(request.data, dict)
        data = data | request.data if are_objects and data else request.data
    return complete(workflow, instance, name, Result(event, data), now, request)


def _triggered(target: Configured, now: int) -> Entry:
    return Entry(Phase.TRIGGERED, now, target.step.name, data=dict(target.config) or None)


def _activated(workflow: Workflow, name: str, now: int, request: Request | None = None) -> Entry:
    step = workflow.steps[name]
    entry = (
        _waiting(step, now) if step.waits and not step.function else Entry(Phase.ACTIVE, now, name)
    )
    return entry._replace(note=f"retried {_by(request)}", request=request.id) if request else entry


def _waiting(step: Step, now: int) -> Entry:
    until = None if step.patience is None else now + times.span(step.patience)
    return Entry(Phase.WAITING, now, step.name, " ".join(step.events), until=until)


def _by(request: Request) -> str:
    return f"by {request.by}"
