import pytest

from tests.workflows.contract import Rig, StorageRules, WorkflowRules

pytestmark = pytest.mark.postgres


class TestOnPostgres(StorageRules, WorkflowRules):
    @pytest.fixture
    def adapter(self, client):
        return lambda *flows: Rig(client(*flows, working=bool(flows)), nudge=lambda: None)
