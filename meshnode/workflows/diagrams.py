"""A workflow as a Mermaid graph, and an instance's history as a timeline."""

from collections.abc import Iterator

from meshnode.base import times
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.instances import Entry, Instance, Kind, Phase
from meshnode.workflows.steps import DONE


def mermaid(workflow: Workflow) -> str:
    """Draws a workflow as a Mermaid flowchart. Names have no character that needs escaping."""
    ids = {name: f"s{number}" for number, name in enumerate([*workflow.steps, DONE.name])}
    lines = ["flowchart TD"]
    for name, step in workflow.steps.items():
        lines.append(
            f'    {ids[name]}{{{{"{name}"}}}}' if step.waits else f'    {ids[name]}["{name}"]'
        )
    lines.append(f'    {ids[DONE.name]}(["done"])')
    lines += [
        f'    {ids[one]} -->|"{event}"| {ids[other]}' for one, event, other in workflow.edges()
    ]
    return "\n".join(lines)


def timeline(instance: Instance) -> Iterator[tuple[str, str, str, str]]:
    """Yields an instance's history as rows of a time, a step, what happened, and details."""
    entries = [("", each) for each in instance.history] + list(instance.superseded)
    for owner, entry in entries:
        if entry.kind not in (Phase.TRIGGERED, Kind.CONTINUED):
            what = "started" if entry.kind == Phase.ACTIVE else entry.kind
            details = [*_details(entry), f"on {owner}, superseded" if owner else ""]
            yield _moment(entry.at), entry.step, what, ", ".join(filter(None, details))


def _details(entry: Entry) -> Iterator[str]:
    if entry.kind == Kind.BEGAN:
        yield f"version {entry.data['version']}"
    yield f"for {' or '.join(entry.event.split())}" if entry.kind == Phase.WAITING else entry.event
    yield entry.note
    if entry.until is not None:
        yield f"until {_moment(entry.until)}"


def _moment(at: int) -> str:
    return f"{times.to_datetime(at):%Y-%m-%d %H:%M:%S}Z"
