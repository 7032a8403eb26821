"""Durable workflows: validated graphs of steps, which any node starts and one node runs.

steps -> definitions -> validation        what a plugin declares
instances <- engine                       pure: history in, more history out
dossiers -> driver -> api                 on any storage and runner (`adapters`)
"""

from meshnode.workflows.api import Workflows
from meshnode.workflows.definitions import Choice, Workflow
from meshnode.workflows.in_memory import in_memory
from meshnode.workflows.instances import Instance, Status
from meshnode.workflows.steps import DONE, Connector, Context, Fail, Result, Run, step, wait
from meshnode.workflows.triggers import starts

__all__ = [
    "DONE",
    "Choice",
    "Connector",
    "Context",
    "Fail",
    "Instance",
    "Result",
    "Run",
    "Status",
    "Workflow",
    "Workflows",
    "in_memory",
    "starts",
    "step",
    "wait",
]
