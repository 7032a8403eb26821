"""Services, tools and processes: calls to the outside that teammates share without their keys.

A service is something to call, with the secret to call it with. A tool is one operation on a
service, and a process is a graph of steps that call tools. A run is one execution of a process, as
a workflow, and a job is the work of one of its steps.

drafts, processes -> catalogue -> item_store    what users define
runs -> plans -> runner -> jobs -> clients      a run, as a workflow
run_events -> sealed_messages -> remote_calls   a call to another node
"""

from typing import TYPE_CHECKING

from meshnode.base import lazy

if TYPE_CHECKING:
    from meshnode.tools.api import Tools
    from meshnode.tools.catalogue import Catalogue
    from meshnode.tools.drafts import Secret, Service, ServiceTemplate, Tool, ToolTemplate
    from meshnode.tools.item_store import Item
    from meshnode.tools.processes import Process
    from meshnode.tools.runs import Runs
else:
    __getattr__ = lazy.exports(
        __name__,
        {
            ".api": "Tools",
            ".catalogue": "Catalogue",
            ".drafts": "Secret Service ServiceTemplate Tool ToolTemplate",
            ".item_store": "Item",
            ".processes": "Process",
            ".runs": "Runs",
        },
    )

__all__ = [
    "Catalogue",
    "Item",
    "Process",
    "Runs",
    "Secret",
    "Service",
    "ServiceTemplate",
    "Tool",
    "ToolTemplate",
    "Tools",
]
