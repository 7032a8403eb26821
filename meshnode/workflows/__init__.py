"""Durable workflows: validated graphs of steps, which any node starts and one node runs.

steps -> definitions               what a plugin declares
instances <- engine                pure: history in, more history out
stored_instance -> driver -> api   on any storage and runner
on_node, postgres, in_memory       the three pairs of those
"""

from meshnode.workflows.api import Workflows
from meshnode.workflows.definitions import Choice, Workflow
from meshnode.workflows.in_memory import in_memory
from meshnode.workflows.instances import Instance, Status, StepState
from meshnode.workflows.on_node import NodeWorkflows, starts
from meshnode.workflows.pages import Page
from meshnode.workflows.steps import (
    DONE,
    Configured,
    Connector,
    Context,
    Fail,
    Result,
    Run,
    Step,
    step,
    wait,
)

__all__ = [
    "DONE",
    "Choice",
    "Configured",
    "Connector",
    "Context",
    "Fail",
    "Instance",
    "NodeWorkflows",
    "Page",
    "Result",
    "Run",
    "Status",
    "Step",
    "StepState",
    "Workflow",
    "Workflows",
    "in_memory",
    "starts",
    "step",
    "wait",
]
