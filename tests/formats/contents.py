"""What a user can read of a sample node, as JSON."""

import json

CHANGED = ("memory", "notes", "remotes", "invitations")


def contents(node):
    verification, record = node.verify(), node.records.get("notes", "deploy")
    chats = [node.conversations.get(each.id) for each in node.conversations.list()]
    found = {
        "problems": verification.problems,
        # The memory's tables have changed since the first format, so its answers are compared.
        "digests": {
            name: each for name, each in verification.digests.items() if name not in CHANGED
        },
        "heads": sorted(node.heads()),
        "members": sorted(member.name for member in node.members()),
        "evidence": sorted(
            text
            for each in node.memory.context("src/auth.py").relationships
            for text in each.evidence
        ),
        "record": [record.fields, record.conflicts],
        "mail": [each.text for each in node.mail.read("builds", mark=False)],
        "workflows": [
            [each.id, each.status, each.context.initial] for each in node.workflows.list()
        ],
        "processes": sorted(each.name for each in node.tools.processes.list()),
        "runs": [run["status"] for run in node.tools.runs.list()],
        "turns": {chat.header.title: [each.text for each in chat.tree().path] for chat in chats},
        "summaries": [each.text for chat in chats for each in chat.summaries()],
    }
    return json.loads(json.dumps(found))
