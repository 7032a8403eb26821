"""Lets a signal start a workflow."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from meshnode.heartbeat import Beat, Impulse
from meshnode.heartbeat.beat import BuiltInBeat
from meshnode.heartbeat.builtin_enzymes import built_in
from meshnode.heartbeat.enzymes import Enzyme
from meshnode.workflows.api import AlreadyRunningError
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.on_node import NodeWorkflows

Chosen = str | tuple[str, Mapping[str, object]] | None


def starts(
    workflow: Workflow, *signals: str, run_on: str | None = None, **options: Any
) -> Callable[[Callable[[Beat, Impulse], Chosen]], Enzyme]:
    """Makes an enzyme that starts a workflow on any of these signals.

    The decorated function takes the beat and the impulse, and returns the value to start with, or
    that and the input. `run_on` names the owner, and `options` are those of `enzyme`.

    If it returns None, or the value is already running, nothing starts.
    """

    def declare(choose: Callable[[Beat, Impulse], Chosen]) -> Enzyme:
        def react(beat: BuiltInBeat, impulse: Impulse) -> None:
            if (chosen := choose(beat, impulse)) is None:
                return
            value, initial = (chosen, None) if isinstance(chosen, str) else chosen

            def start(_: object) -> None:
                with suppress(AlreadyRunningError):
                    NodeWorkflows(beat.team).start(workflow, value, initial, on=run_on)

            beat.write(f"start {workflow.name} {value}", initial, start)

        react.__name__ = choose.__name__
        return built_in(*signals, **options)(react)

    return declare
