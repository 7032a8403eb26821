"""`node.tools`: one user's secrets, services, tools, templates, processes and runs."""

from typing import Any

from meshnode import notices
from meshnode.notices import Notice
from meshnode.tools import drafts, health
from meshnode.tools.catalogue import Catalogue
from meshnode.tools.jobs import EXECUTED
from meshnode.tools.processes import Process
from meshnode.tools.runner import Runner
from meshnode.tools.runs import Runs
from meshnode.users import DEFAULT_USER, User


class Tools:
    def __init__(self, runner: Runner, user: str = DEFAULT_USER) -> None:
        self._runner = runner
        site = runner.site
        self.user = User.of(site.team, user)
        self.secrets = Catalogue(site, self.user, drafts.Secret)
        self.service_templates = Catalogue(site, self.user, drafts.ServiceTemplate)
        self.services = Catalogue(site, self.user, drafts.Service)
        self.tool_templates = Catalogue(site, self.user, drafts.ToolTemplate)
        self.tools = Catalogue(site, self.user, drafts.Tool)
        self.processes = Catalogue(site, self.user, Process)
        self.runs = Runs(runner, self.user)

    def as_user(self, name: str) -> "Tools":
        """Whoever can open the node's folder may act as any of its users."""
        return Tools(self._runner, name)

    def health(self, process_id: str) -> dict[str, Any]:
        process = self.processes.get(process_id).draft
        return {"processId": process_id, **health.of(self._runner.site, self.user, process)}

    def audit(self, limit: int = 100, offset: int = 0) -> list[Notice]:
        """The calls that this user made, or whose tool or service is theirs. Newest first."""
        log = self._runner.site.team.log
        return notices.read(log, self.user.name, EXECUTED, limit=limit, offset=offset)
