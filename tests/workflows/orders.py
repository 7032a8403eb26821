"""A plugin whose order is shipped if it is approved in time, and refunded if not.

Each step adds a line to `ran.txt`, beside the node's folder, which no restore takes back.
"""

import os
from datetime import timedelta

from meshnode.workflows import DONE, Workflow, step, wait

PATIENCE = timedelta(seconds=float(os.environ.get("ORDER_SECONDS", 3600)))


def steps_run(node):
    file = node.path.parent / "ran.txt"
    return file.read_text().split() if file.exists() else []


def recorded(name):
    @step(name=name)
    def function(run):
        with (run.node.path.parent / "ran.txt").open("a") as file:
            print(name, file=file)
        return f"{name} {len(steps_run(run.node))}"

    return function


review = wait("review", "approved", timeout=PATIENCE)
ship, refund, notify, archive = map(recorded, ("ship", "refund", "notify", "archive"))
receipt = wait("receipt", "signed")

order = Workflow(
    "order",
    start=review,
    transitions={
        review: {"approved": ship, "timeout": refund},
        ship: {"done": receipt},
        receipt: {"signed": archive},
        archive: {"done": DONE},
        refund: {"done": notify},
        notify: {"done": DONE},
    },
)
