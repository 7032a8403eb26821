"""Services, tools and processes: calls to the outside that teammates share without their keys.

drafts, processes -> references -> catalogue -> store, vault      what users define
runs -> plans -> runner -> jobs -> clients                         a run, as a workflow
sequels -> post -> serving                                         a call to another node
"""

from typing import TYPE_CHECKING

from meshnode import lazy

if TYPE_CHECKING:
    from meshnode.tools.api import Tools
    from meshnode.tools.items import Item
    from meshnode.tools.processes import Process
else:
    __getattr__ = lazy.exports(__name__, {"Tools": "api", "Item": "items", "Process": "processes"})

__all__ = ["Item", "Process", "Tools"]
