"""A release: a build, two checks in parallel, a teammate's approval, and publishing.

meshnode config plugins examples/release.py     # on the server, which then restarts its node
meshnode workflow start release 1.2.0 --on server
meshnode workflow resume release 1.2.0 approved
"""

import hashlib
import time

from meshnode.workflows import DONE, Fail, Run, Workflow, step, wait


@step("built")
def build(run: Run) -> dict[str, str]:
    time.sleep(0.3)  # stands for the compiler
    artifact = f"app-{run.value}"
    return {"artifact": artifact, "sha256": hashlib.sha256(artifact.encode()).hexdigest()}


@step("passed")
def check_digest(run: Run) -> None:
    built = run.steps["build"]
    if hashlib.sha256(built["artifact"].encode()).hexdigest() != built["sha256"]:
        raise Fail("the artifact does not match its digest")


@step("passed")
def check_name(run: Run) -> None:
    if not run.steps["build"]["artifact"].isascii():
        raise Fail("the artifact's name is not ASCII")


approval = wait("approval", "approved", "rejected")


@step("published")
def publish(run: Run) -> dict[str, str]:
    return {"path": f"releases/{run.steps['build']['artifact']}"}


release = Workflow(
    "release",
    key="version",
    start=build,
    transitions={
        build: {"built": [check_digest, check_name]},
        check_digest: {"passed": approval},
        check_name: {"passed": approval},
        approval: {"approved": publish, "rejected": DONE},
        publish: {"published": DONE},
    },
)
