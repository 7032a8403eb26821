"""`examples/release.py` on three real nodes."""

import json
import signal
from pathlib import Path

from tests.support.processes import address, stop
from tests.support.waiting import until

EXAMPLE = Path(__file__).parents[2] / "examples" / "release.py"

# It notes each step that starts. With DIES, the process ends as the named one does.
WATCHED = """
import os, signal
from meshnode.workflows import execution

def execute(workflow, instance, job, *rest, execute=execution.execute):
    with open({log!r}, "a") as log:
        print(job.step, file=log)
    if job.step == {dies!r}:
        os.kill(os.getpid(), signal.SIGKILL)
    return execute(workflow, instance, job, *rest)

execution.execute = execute
"""


def test_a_release_from_a_train_is_approved_elsewhere_and_outlives_its_server(
    processes, new_mesh, cli, tmp_path
):
    server, laptop, teammate = new_mesh("server", "laptop", "teammate")
    log = tmp_path / "steps"

    def workflow(node, command, *arguments, status=0):
        result = cli("--dir", node.path, "workflow", command, *arguments)
        assert result.exit_code == status, result.stderr
        return result.stdout + result.stderr

    def shown(node):
        return json.loads(workflow(node, "show", "release", "1.2.0", "--json"))

    def serve(dies=""):
        return processes.up(server, prelude=WATCHED.format(log=str(log), dies=dies))

    cli("--dir", server.path, "config", "plugins", EXAMPLE)
    assert "has no workflow 'release'" in workflow(laptop, "start", "release", "1.2.0", status=1)
    workflow(laptop, "start", "release", "1.2.0", "--on", "server", "--input", '{"notes": "é"}')
    assert "already running" in workflow(
        laptop, "start", "release", "1.2.0", "--on=server", status=1
    )
    assert (shown(laptop)["status"], shown(laptop)["owner"]) == ("pending", "server")

    daemon = serve(dies="publish")
    laptop.network.sync(address(server))
    processes.up(teammate, "--peer", address(server))
    until(
        lambda: (found := teammate.workflows.get("release", "1.2.0")) and found.status == "waiting"
    )
    assert "it takes approved, rejected" in workflow(
        teammate, "resume", "release", "1.2.0", "aproved", status=1
    )
    workflow(teammate, "resume", "release", "1.2.0", "approved")
    assert daemon.wait(30) == -signal.SIGKILL

    daemon = serve()
    timeline = workflow(teammate, "wait", "release", "1.2.0", "--timeout", "60s")
    assert "approval      finished   approved, by teammate" in timeline
    laptop.network.sync()
    assert shown(laptop) == shown(teammate) == shown(server)
    assert shown(laptop)["context"]["steps"]["publish"] == {"path": "releases/app-1.2.0"}
    steps = ["build", "check_digest", "check_name", "publish", "publish"]
    assert sorted(log.read_text().split()) == steps
    assert "release   version::1.2.0  completed  server" in workflow(laptop, "list")
    assert workflow(server, "graph", "release").startswith("flowchart TD")
    assert stop(daemon) == 0
