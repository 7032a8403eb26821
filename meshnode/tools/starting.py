"""Makes a run of a plan."""

from meshnode.tools import jobs, plans, references
from meshnode.tools.drafts import Tool
from meshnode.tools.items import Item
from meshnode.tools.plans import Plan
from meshnode.tools.processes import Process
from meshnode.tools.runner import Runner
from meshnode.workflows import Instance


def single(tool: Item[Tool], timeout: float | None) -> Process:
    """The process that only calls this tool."""
    step = {"id": "call", "name": tool.name, "toolId": tool.id, "execution": {"timeout": timeout}}
    uses = {tool.id: references.use_of(tool)}
    return Process.parse({"name": tool.name, "steps": [step], "uses": uses}, "job")


def start(runner: Runner, run_id: str, plan: Plan) -> Instance:
    initial = plan.stored()
    workflow = plans.workflow(initial["process"], runner.crew.own, jobs.perform)
    return runner.instances.start(workflow, run_id, initial)
