"""Nodes with tools, whose heartbeats the test steps."""

import json

from meshnode.base import times
from meshnode.local import config
from meshnode.node import plugins
from tests.support.nodes import exchange_all

SECRET = "s3cr3t/key+0123456789"


def equip(node, *services):
    """Lets the node run jobs, and call these local services."""
    config.store(node._folder.config, "destinations", ",".join(each.address for each in services))
    assert plugins.install(node, []) == []
    return node


def http_tool(tools, service, *, shared=False, secret=SECRET, **fields):
    made = {"name": "web", "type": "http", "config": {"baseUrl": service.url}}
    if secret:
        made["secretId"] = tools.secrets.create({"name": "key", "value": secret}).id
    operation = {"method": "POST", "path": "/do", "body": "{{ input }}"}
    tool = {"name": "Weather", "serviceId": tools.services.create(made).id, "operation": operation}
    return tools.tools.create(tool | {"shared": shared} | fields)


def process(tools, *steps, **fields):
    return tools.processes.create({"name": "Plan", "steps": list(steps)} | fields).id


def call(id, tool, **fields):
    return {"id": id, "toolId": tool.id} | fields


def settle(*nodes, clock=None, seconds=0):
    """With `seconds`, that much time passes first."""
    if seconds:
        clock.now += seconds * times.SECOND
    for _ in range(len(nodes) * 2 - 1):
        exchange_all(nodes)
        for node in nodes:
            node.heartbeat.settle()


def bodies(service):
    return [json.loads(each.body) for each in service.requests]
