"""Runs one attempt at a step's function, and checks what comes of it."""

import inspect
import json
import threading
from collections.abc import Callable
from concurrent.futures import Future
from copy import deepcopy
from dataclasses import replace
from datetime import timedelta
from hashlib import sha256
from typing import Any

from meshnode.base.secrets import mask_json
from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.records.build_event import checked
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Instance
from meshnode.workflows.steps import Fail, Result, Run, Step

MAX_DATA_BYTES = 256 << 10

_DEPTH_IN_STORAGE = 4


def execute(
    workflow: Workflow, instance: Instance, job: Job, node: object, pulse: Callable[[], None]
) -> Result:
    """Calls a step's function and returns its result, whose event is empty if the step now waits.

    It raises what the step raises.
    """
    step, context = workflow.steps[job.step], deepcopy(instance.context)
    config = {**workflow.config.get(step.name, {}), **deepcopy(instance.steps[step.name].config)}
    key = sha256(f"{instance.locator} {step.name}".encode()).hexdigest()[:32]
    about = (instance.value, context.initial, context.steps, config, job.attempt, key)
    run = Run(*about, node, workflow.connectors, pulse)
    return _interpret(step, _within(step.timeout, lambda: _call(step, run)))


def storable(value: object, what: str) -> Any:
    """Returns the value as plain JSON. Raises InputError if it is not JSON, or is too large."""
    try:
        plain = checked(value, _DEPTH_IN_STORAGE)
    except InputError as error:
        raise InputError(f"{what} cannot be stored: {error}") from None
    if len(json.dumps(plain, ensure_ascii=False).encode()) > MAX_DATA_BYTES:
        raise InputError(f"{what} takes more than {MAX_DATA_BYTES:,} bytes; pass a reference")
    return plain


def without_secrets(result: Result) -> Result:
    """Returns a step's result with the secrets in its data and metadata masked."""
    return replace(result, data=mask_json(result.data)[0], metadata=mask_json(result.metadata)[0])


def _call(step: Step, run: Run) -> object:
    returned = step(run)
    if not inspect.iscoroutine(returned):
        return returned
    import trio

    async def limited() -> object:
        with trio.move_on_after(step.timeout.total_seconds() if step.timeout else float("inf")):
            return await returned
        raise _too_slow(step.timeout)

    return trio.run(limited)


def _within(timeout: timedelta | None, call: Callable[[], object]) -> object:
    """Calls a function with a time limit. A thread cannot be stopped, so a late one runs on."""
    if timeout is None:
        return call()
    future: Future[object] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, name="step", daemon=True)
    thread.start()
    thread.join(timeout.total_seconds())
    if not future.done():
        raise _too_slow(timeout)
    return future.result()


def _too_slow(timeout: timedelta | None) -> TimeoutError:
    return TimeoutError(f"the step took more than {timeout and timeout.total_seconds():g} s")


def _interpret(step: Step, returned: object) -> Result:
    """Makes a `Result` of what a step returned. Raises Fail if the step may not return that."""
    if isinstance(returned, Result):
        result = returned
    elif step.waits or len(step.events) == 1:
        result = Result("" if step.waits else step.events[0], returned)
    elif isinstance(returned, str):
        result = Result(returned)
    else:
        raise Fail(f"{step.name} has several events, so it must return one or a Result")
    if result.event not in step.events and (result.event or not step.waits):
        raise Fail(
            f"{step.name} returned the event {describe(result.event)}, which it does not declare"
        )
    try:
        data = storable(result.data, f"the result of {step.name}")
        metadata = storable(dict(result.metadata or {}), f"the metadata of {step.name}")
    except InputError as error:
        raise Fail(str(error)) from None
    return replace(result, data=data, metadata=metadata or None)
