"""`node.workflows`: instances in shared records, which the owner's heartbeat runs."""

from meshnode.heartbeat import Heartbeat
from meshnode.heartbeat.enzymes import Worker
from meshnode.records import tables
from meshnode.team.membership import Team
from meshnode.workflows.api import Workflows
from meshnode.workflows.driver import Driver
from meshnode.workflows.hosting import Host
from meshnode.workflows.node_adapters import Members, OperationRunner, RecordStorage

COLLECTION = f"{tables.RESERVED}workflows"


class NodeWorkflows(Workflows):
    def __init__(self, team: Team, node: object = None) -> None:
        storage = RecordStorage(team, COLLECTION)
        runner = OperationRunner(storage, lambda instance, _: (_verb(instance.workflow), 0))
        super().__init__(Driver(storage, runner, Members(team), team.log.clock, node))
        self._host = Host(self._driver, storage)
        self._workers: dict[str, Worker] = {}

    def run_on(self, heartbeat: Heartbeat) -> None:
        """Has a heartbeat run the instances that this node owns, as the daemon's does."""
        for name in self._driver.definitions.keys() - self._workers.keys():
            threads = self.definition(name).concurrency
            self._workers[name] = Worker(_verb(name), self._host.work, threads)
        heartbeat.register(self._host.enzyme, *self._workers.values())


def _verb(workflow: str) -> str:
    return f"workflow:{workflow}"
