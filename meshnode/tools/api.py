"""`node.tools`: one user's secrets, services, tools, templates, processes and runs.

The daemon always loads this, so the catalogue and its models are imported when they are first used.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from meshnode.feed import notices
from meshnode.feed.notices import Notice
from meshnode.heartbeat import Heartbeat, Impulse
from meshnode.heartbeat.beat import BuiltInBeat
from meshnode.heartbeat.builtin_enzymes import built_in
from meshnode.heartbeat.operations import CANCELLED
from meshnode.team.users import DEFAULT_USER, User
from meshnode.tools.runner import Runner
from meshnode.tools.site import EXECUTED, EXPIRED

if TYPE_CHECKING:
    from meshnode.tools import drafts
    from meshnode.tools.catalogue import Catalogue
    from meshnode.tools.processes import Process
    from meshnode.tools.runs import Runs


class Tools:
    """What one user can define and run on a node. `user` is who that is."""

    def __init__(self, runner: Runner, user: str = DEFAULT_USER) -> None:
        self._runner = runner
        self._log = runner.site.team.log
        self.user = User.of(runner.site.team, user)

    @cached_property
    def secrets(self) -> "Catalogue[drafts.Secret]":
        """The user's keys and tokens. A value can be written, but never read back or shared."""
        return self._catalogue("secret")

    @cached_property
    def service_templates(self) -> "Catalogue[drafts.ServiceTemplate]":
        """Settings to copy into a new service."""
        return self._catalogue("service_template")

    @cached_property
    def services(self) -> "Catalogue[drafts.Service]":
        """What tools call: HTTP APIs, MCP servers, language models and the node's memory."""
        return self._catalogue("service")

    @cached_property
    def tool_templates(self) -> "Catalogue[drafts.ToolTemplate]":
        """Operations and schemas to copy into a new tool."""
        return self._catalogue("tool_template")

    @cached_property
    def tools(self) -> "Catalogue[drafts.Tool]":
        """The tools, each of which is one operation on a service."""
        return self._catalogue("tool")

    @cached_property
    def processes(self) -> "Catalogue[Process]":
        """The processes, each of which is a graph of steps that call tools."""
        return self._catalogue("process")

    @cached_property
    def runs(self) -> "Runs":
        """The user's runs of processes and of single tools."""
        from meshnode.tools.runs import Runs

        return Runs(self._runner, self.user)

    def as_user(self, name: str) -> "Tools":
        """Returns the same API for another user. Whoever can open the node may act as any."""
        return Tools(self._runner, name)

    def health(self, process_id: str) -> dict[str, Any]:
        """Reports for each step of a process whether it could run now. It calls no tool."""
        from meshnode.tools.access import health

        process = self.processes.get(process_id).draft
        return {"processId": process_id, **health(self._runner.site, self.user, process)}

    def audit(
        self, limit: int = 100, offset: int = 0, *, newest_first: bool = True
    ) -> list[Notice]:
        """Lists the calls that this user made, or whose tool or service is theirs."""
        user = self.user.name
        return notices.read(
            self._log, user, EXECUTED, limit=limit, offset=offset, newest_first=newest_first
        )

    def audit_count(self) -> int:
        """Returns how many calls `audit` can list in all."""
        return notices.count(self._log, self.user.name, EXECUTED)

    def run_on(self, heartbeat: Heartbeat, pools: Mapping[str, int] = {}) -> None:
        """Has a heartbeat run every user's jobs and other nodes' calls, as the daemon's does.

        `pools` gives the number of threads for each type of service. The default is 4.
        """
        posted = ("/log/tool/call", "/log/tool/result", "/log/tool/withdrawal")
        heartbeat.register(
            self._runner.host.enzyme,
            built_in(*posted, name="meshnode.calls", everywhere=True)(self._on_post),
            built_in(EXPIRED, CANCELLED, on="/runs/*", name="meshnode.endings")(self._on_ending),
            *self._runner.workers(pools).values(),
        )

    def _catalogue(self, kind: str) -> "Catalogue[Any]":
        from meshnode.tools.catalogue import Catalogue
        from meshnode.tools.item_store import KINDS

        (model,) = (model for model, name in KINDS.items() if name == kind)
        return Catalogue(self._runner.site, self.user, model)

    def _on_post(self, beat: BuiltInBeat, impulse: Impulse) -> None:
        from meshnode.tools import sealed_messages

        if letter := sealed_messages.receive(beat.team, impulse.name):
            from meshnode.tools import remote_calls

            beat.write(letter[1], impulse.name, lambda _: remote_calls.take(self._runner, *letter))

    def _on_ending(self, beat: BuiltInBeat, impulse: Impulse) -> None:
        from meshnode.tools import remote_calls

        runner = self._runner
        end = runner.expire if impulse.signal == EXPIRED else partial(remote_calls.cancel, runner)
        beat.write(f"end {impulse.name}", None, lambda _: end(impulse.name))
