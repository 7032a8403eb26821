"""A plugin whose second step fails, with the words in its input, until a record allows it."""

from meshnode.workflows import DONE, Fail, Workflow, step


@step("packed")
def pack(run):
    return {"notes": run.initial["notes"]}


@step("uploaded")
def upload(run):
    if run.node.records.get("switches", "upload") is None:
        raise Fail(run.initial["error"])


deploy = Workflow(
    "deploy",
    key="target",
    start=pack,
    transitions={pack: {"packed": upload}, upload: {"uploaded": DONE}},
)
