"""The catalogue of tools, and their runs.

Secrets, services, tools, templates and processes each have the same five routes. After those come
the runs of processes, the jobs in them, the pools of workers, and the audit trail.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body
from pydantic import BaseModel, ConfigDict, Field

from meshnode.errors import InputError
from meshnode.tools import Tools, drafts
from meshnode.tools.catalogue import Catalogue
from meshnode.tools.clients import ServiceType
from meshnode.tools.drafts import Draft
from meshnode.tools.item_store import KINDS, Item
from meshnode.tools.plans import Priority
from meshnode.tools.processes import Process
from meshnode.tools.runner import POOL_SIZE
from meshnode.tools.runs import Json
from meshnode.web import routing
from meshnode.web.calls import API, Call, Caller, ChangeResult
from meshnode.web.models import Accepted, Input, Model
from meshnode.web.paging import Page, Paging

router = routing.router("tools")
secrets_router = routing.router("secrets")

_ORDERS: dict[str, Callable[[Item[Any]], object]] = {
    "createdAt": lambda item: item.created_at,
    "updatedAt": lambda item: item.updated_at,
    "name": lambda item: item.name.casefold(),
}

WorkerType = Literal["http", "mcp", "llm", "memory", "manual"]
RunStatus = Literal["running", "waiting", "completed", "failed", "cancelled"]
JobStatus = Literal[
    "queued", "processing", "waiting", "completed", "skipped", "failed", "cancelled"
]


class ItemView(Model):
    """An item. It also has its kind's fields, except any that only its owner may see."""

    model_config = ConfigDict(extra="allow")

    id: str
    name: str
    description: str
    shared: bool
    owner_id: str
    owner: str
    attribution: str
    created_at: str
    updated_at: str


def tools_of(call: Call) -> Tools:
    return call.node.tools.as_user(call.user.name)


def _described(model: type[Draft]) -> type[BaseModel]:
    """Returns a model that documents a body's fields, but accepts any.

    The catalogue checks a body later, once it is merged with the template's or the item's fields.
    """

    class Fields(BaseModel):
        model_config = ConfigDict(extra="allow", title=model.__name__)

        @classmethod
        def __get_pydantic_json_schema__(cls, _: Any, handler: Any) -> Any:
            schema = handler.resolve_ref_schema(handler(model.__pydantic_core_schema__))
            return {"type": "object", "properties": schema["properties"]}

    return Fields


def _add(router: APIRouter, path: str, model: type[Draft]) -> None:
    """Adds the routes for one kind of item."""
    kind, plural = KINDS[model], path.replace("-", "_")
    fields: Any = Annotated[_described(model), Body()]

    def catalogue(call: Call) -> Catalogue[Any]:
        found: Catalogue[Any] = getattr(tools_of(call), plural)
        return found

    @router.post(f"/{path}", name=f"create_{kind}")
    def create(call: Caller, body: fields) -> Accepted:
        items = catalogue(call)
        return call.mutate(f"{kind}.create", lambda: items.show(items.create(dict(body))))

    @router.get(f"/{path}", name=f"list_{plural}")
    def list_(
        call: Caller, pager: Paging, owned: bool | None = None, shared: bool | None = None
    ) -> Page[ItemView]:
        items = catalogue(call)
        return pager.cut(items.list(owned=owned, shared=shared), _ORDERS, items.show)

    @router.get(f"/{path}/{{id}}", name=f"get_{kind}")
    def get(call: Caller, id: str) -> ItemView:
        items = catalogue(call)
        return ItemView.model_validate(items.show(items.get(id)))

    @router.put(f"/{path}/{{id}}", name=f"put_{kind}")
    @router.patch(f"/{path}/{{id}}", name=f"patch_{kind}")
    def update(call: Caller, id: str, body: fields, force: bool = False) -> Accepted:
        """Replaces the fields that are named. Null removes one."""
        items = catalogue(call)
        return call.mutate(
            f"{kind}.update", lambda: items.show(items.update(id, dict(body), force=force))
        )

    @router.delete(f"/{path}/{{id}}", name=f"delete_{kind}")
    def delete(call: Caller, id: str, force: bool = False) -> Accepted:
        return call.mutate(f"{kind}.delete", lambda: catalogue(call).delete(id, force=force))


_add(secrets_router, "secrets", drafts.Secret)
_add(router, "service-templates", drafts.ServiceTemplate)
_add(router, "services", drafts.Service)
_add(router, "tool-templates", drafts.ToolTemplate)
_add(router, "tools", drafts.Tool)
_add(router, "processes", Process)


class NewRun(Input):
    input: Json = Field(default_factory=dict)
    priority: Priority = "normal"


class NewCall(NewRun):
    timeout: Annotated[float, Field(gt=0, le=86_400)] | None = None


class NewJob(NewCall):
    tool_id: str


class Answer(Input):
    output: Any


def _under_way(run: Json) -> ChangeResult:
    result = {"id": run["id"], "status": run["status"]}
    return ChangeResult(result, run["operationId"], extra=_link(run))


def _link(run: Json) -> Json:
    return {"runId": run["id"], "runUrl": f"{API}/runs/{run['id']}"}


@router.post("/processes/{id}/runs")
def start_run(call: Caller, id: str, body: NewRun) -> Accepted:
    """Starts a run of a process."""
    runs = tools_of(call).runs
    return call.mutate(
        "process.run", lambda: _under_way(runs.start(id, body.input, priority=body.priority))
    )


@router.post("/tools/{id}/runs")
def call_tool(call: Caller, id: str, body: NewCall) -> Accepted:
    """Starts a run whose one job calls this tool."""
    return call.mutate("process.run", lambda: _under_way(_call(call, id, body)))


def _call(call: Call, tool_id: str, body: NewCall) -> Json:
    runs = tools_of(call).runs
    return runs.call(tool_id, body.input, priority=body.priority, timeout=body.timeout)


@router.get("/processes/{id}/health")
def get_process_health(call: Caller, id: str) -> Json:
    """Reports for each step of a process whether it could run now. It calls no tool."""
    return tools_of(call).health(id)


@router.get("/runs")
def list_runs(
    call: Caller, pager: Paging, process: str | None = None, status: RunStatus | None = None
) -> Page[Json]:
    """Lists the caller's runs."""
    runs = tools_of(call).runs.page(process_id=process, status=status, **pager.by_age("createdAt"))
    return pager.page(runs.items, runs.total)


@router.get("/runs/{id}")
def get_run(call: Caller, id: str) -> Json:
    """Returns a run, with the job of each step."""
    return tools_of(call).runs.get(id)


@router.post("/runs/{id}/steps/{step}/input")
def answer_step(call: Caller, id: str, step: str, body: Answer) -> Accepted:
    """Gives a manual step its output."""
    runs = tools_of(call).runs
    return call.mutate("process.answer", lambda: _under_way(runs.answer(id, step, body.output)))


@router.post("/runs/{id}/retry")
def retry_run(call: Caller, id: str) -> Accepted:
    """Gives each failed job of a failed run three more attempts."""
    return call.mutate("process.retry", lambda: _under_way(tools_of(call).runs.retry(id)))


@router.post("/runs/{id}/cancel")
def cancel_run(call: Caller, id: str) -> Accepted:
    """Cancels a run that has not completed."""
    return call.mutate("process.cancel", lambda: _link(tools_of(call).runs.cancel(id)))


@router.get("/workers")
def list_pools(call: Caller, pager: Paging) -> Page[Json]:
    """Lists the pools, with the size of each and how many of the caller's jobs have each status."""
    counts = tools_of(call).runs.job_counts()
    pools = [
        {
            "type": type_.value,
            "size": call.site.config.pools.get(type_, POOL_SIZE),
            "jobs": counts[type_],
        }
        for type_ in ServiceType
    ]
    return pager.cut(pools, {"type": lambda pool: pool["type"]}, descending=False)


@router.post("/workers/{type}/jobs")
def submit_job(call: Caller, type: WorkerType, body: NewJob) -> Accepted:
    """Starts a job that calls a tool of this type."""

    def submit() -> Json:
        if (actual := tools_of(call).tools.get(body.tool_id).draft.type) != type:
            raise InputError(f"that tool's jobs go to /workers/{actual}/jobs")
        return _call(call, body.tool_id, body)

    return _change_job(call, "job.submit", submit, "call")


@router.get("/workers/{type}/jobs")
def list_jobs(
    call: Caller, pager: Paging, type: WorkerType, status: JobStatus | None = None
) -> Page[Json]:
    """Lists the caller's jobs of this type. With `status=failed`, these are the dead letters."""
    jobs = tools_of(call).runs.job_page(type=type, status=status, **pager.by_age("createdAt"))
    return pager.page(jobs.items, jobs.total)


@router.get("/workers/{type}/jobs/{id}")
def get_job(call: Caller, type: WorkerType, id: str) -> Json:
    """Returns one job."""
    return tools_of(call).runs.job(type, id)


@router.post("/workers/{type}/jobs/{id}/retry")
def retry_job(call: Caller, type: WorkerType, id: str) -> Accepted:
    """Retries a failed job, along with any others that have failed in its run."""
    runs, step_id = tools_of(call).runs, id.partition(".")[2]
    return _change_job(call, "job.retry", lambda: runs.retry_job(type, id), step_id)


def _change_job(call: Call, verb: str, change: Callable[[], Json], step_id: str) -> Accepted:
    def outcome() -> ChangeResult:
        run = change()
        (job,) = (each for each in run["steps"] if each["stepId"] == step_id)
        about = {"jobId": job["jobId"], "status": job["status"]}
        url = f"{API}/workers/{job['type']}/jobs/{job['jobId']}"
        return ChangeResult(about, run["operationId"], url, about)

    return call.mutate(verb, outcome)


@router.get("/audit")
def list_calls(call: Caller, pager: Paging) -> Page[Json]:
    """Lists the calls that the caller made, or whose tool or service is theirs, and who paid."""
    tools, (_, descending) = tools_of(call), pager.order("createdAt")
    found = tools.audit(pager.limit, pager.offset, newest_first=descending)
    return pager.page((each.to_json() for each in found), tools.audit_count())
