"""The workflows that the node's plugins define, and their instances anywhere in the mesh."""

from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Depends
from pydantic import Field

from meshnode.base.secrets import mask_json
from meshnode.errors import ConflictError
from meshnode.web import routing
from meshnode.web.calls import API, Caller, ChangeResult
from meshnode.web.models import Accepted, Input, Model
from meshnode.web.paging import Page, Paging
from meshnode.workflows import Instance, Status, Workflow, Workflows, diagrams
from meshnode.workflows.api import missing

_INSTANCE = "/workflows/{name}/instances/{value}"

router = routing.router("workflows")


class Transition(Model):
    source: Annotated[str, Field(alias="from")]
    event: str
    to: str


class Definition(Model):
    name: str
    version: int
    key: str
    scope: str
    tags: list[str]
    start: str
    steps: list[str]
    resumable: list[str]
    edges: list[Transition]
    mermaid: str


class InstanceSummary(Model):
    id: str
    workflow: str
    value: str
    version: int | None
    status: Status
    problem: str | None
    warning: str | None
    owner: str
    started: datetime
    tags: list[str]
    steps: dict[str, str]


class InstanceView(InstanceSummary):
    epoch: int
    metadata: dict[str, Any]
    context: dict[str, Any]
    requests: list[dict[str, Any]]
    history: list[dict[str, Any]]
    superseded: list[dict[str, Any]]


class Starting(Input):
    """An instance to start. `on` names the member that runs it; by default, this node."""

    value: str
    input: dict[str, Any] | None = None
    on: str | None = None
    version: Annotated[int | None, Field(ge=1, lt=1 << 31)] = None


class Resuming(Input):
    event: str
    data: Any = None


async def _on_node(call: Caller) -> Workflows:
    if call.site.config.postgres:
        raise ConflictError("this node's instances are in PostgreSQL; use `meshnode workflow`")
    return call.node.workflows


OnNode = Annotated[Workflows, Depends(_on_node)]


@router.get("/workflows")
def list_workflows(call: Caller, pager: Paging) -> Page[Definition]:
    """Lists the newest version of each workflow that this node defines."""
    known = call.node.workflows.definitions()
    return pager.cut(known, {"name": lambda each: each.name}, _definition, descending=False)


@router.get("/workflows/{name}")
def get_workflow(call: Caller, name: str, version: int | None = None) -> Definition:
    """Returns a workflow's graph, by default that of its newest version."""
    return _definition(call.node.workflows.definition(name, version))


def _definition(workflow: Workflow) -> Definition:
    return Definition(
        name=workflow.name,
        version=workflow.version,
        key=workflow.key,
        scope=workflow.scope,
        tags=list(workflow.tags),
        start=workflow.start.step.name,
        steps=list(workflow.steps),
        resumable=workflow.resumable,
        edges=[Transition(source=one, event=on, to=other) for one, on, other in workflow.edges()],
        mermaid=diagrams.mermaid(workflow),
    )


@router.get("/workflow-instances")
def list_instances(
    workflows: OnNode,
    pager: Paging,
    workflow: str | None = None,
    status: Status | None = None,
    tag: str | None = None,
) -> Page[InstanceSummary]:
    """Lists the instances on every node of the mesh."""
    found = workflows.page(workflow, status=status, tag=tag, **pager.by_age("started"))
    return pager.page(map(Instance.to_json, found.items), found.total)


@router.post("/workflows/{name}/instances")
def start_instance(call: Caller, workflows: OnNode, name: str, body: Starting) -> Accepted:
    """Starts an instance."""

    def start() -> Instance:
        return workflows.start(name, body.value, body.input, on=body.on, version=body.version)

    return _steer(call, "start", start, body.input)


@router.get(_INSTANCE, response_model=InstanceView)
def get_instance(workflows: OnNode, name: str, value: str) -> object:
    """Returns an instance by its value or its id. Of several with one value, the last open one."""
    if (instance := workflows.get(name, value)) is None:
        raise missing(name, value)
    return instance.to_json()


@router.post(f"{_INSTANCE}/resume")
def resume_instance(
    call: Caller, workflows: OnNode, name: str, value: str, body: Resuming
) -> Accepted:
    """Brings the event that the instance waits for, or will."""
    return _steer(
        call, "resume", lambda: workflows.resume(name, value, body.event, body.data), body.data
    )


@router.post(f"{_INSTANCE}/cancel")
def cancel_instance(call: Caller, workflows: OnNode, name: str, value: str) -> Accepted:
    """Cancels an instance. A step that is under way runs on, and its result is dropped."""
    return _steer(call, "cancel", lambda: workflows.cancel(name, value))


@router.post(f"{_INSTANCE}/retry")
def retry_instance(call: Caller, workflows: OnNode, name: str, value: str) -> Accepted:
    """Runs the dead letters of a failed instance again."""
    return _steer(call, "retry", lambda: workflows.retry(name, value))


@router.post(f"{_INSTANCE}/adopt")
def adopt_instance(call: Caller, workflows: OnNode, name: str, value: str) -> Accepted:
    """Takes the instance over from an owner that is gone."""
    return _steer(call, "adopt", lambda: workflows.adopt(name, value))


def _steer(
    call: Caller, verb: str, change: Callable[[], Instance], given: object = None
) -> Accepted:
    def summarised() -> ChangeResult:
        instance = change()
        url = API + _INSTANCE.format(name=quote(instance.workflow), value=quote(instance.id, ":"))
        result = {"id": instance.id, "status": instance.status, "owner": instance.owner, "url": url}
        masked = mask_json(given)[1]
        return ChangeResult(result, extra={"masked": masked} if masked else {})

    return call.mutate(f"workflow.{verb}", summarised)
