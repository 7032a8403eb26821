"""Helps half of Schemathesis's requests past the first refusal, to reach the routes' own code."""

import json
import os
from collections import defaultdict
from contextlib import suppress
from itertools import count

import schemathesis

# What the test's node has, by the start of a path and the name of a parameter or a body's key.
EXISTING = {
    "workflows": {"name": "release", "value": "1.0.0", "event": "approved"},
    "records": {"collection": "notes"},
    "history": {"collection": "notes", "key": "deploy"},
    "mail": {"board": "ops", "member": "a", "ttl": "1h"},
}
ABOUT_A_FILE = ("context", "hint", "locate", "related", "graph", "pin", "unpin", "weaken")
EXISTING |= {start: {"name": "src/auth.py", "file": "src/auth.py"} for start in ABOUT_A_FILE}

numbers = count()
# By the path of their list: those that the test has made, and then those that come back.
ids = defaultdict(list, json.loads(os.environ["EXISTING_IDS"]))


@schemathesis.hook
def before_call(context, case, kwargs):
    number = next(numbers)
    if "Idempotency-Key" in (case.headers or ()):  # it would draw the same few keys again and again
        case.headers["Idempotency-Key"] = f"key-{number}"
    if any(each.name == "follow" for each in case.operation.query):  # or a stream would never end
        case.query = {**(case.query or {}), "follow": "false"}
    is_remote = case.path.endswith("/remote") and isinstance(case.body, dict)
    if is_remote and ":" in str(case.body.get("url")):  # a host out of reach rightly gives a 503
        case.body["url"] = "origin"
    if number % 2:
        return
    values = dict(EXISTING.get(case.path.removeprefix("/api/v1/").partition("/")[0], {}))
    seen = ids[case.path.partition("/{id}")[0]]
    if seen := [each for each in seen if case.method.upper() != "DELETE" or each != seen[0]]:
        values["id"] = seen[number // 2 % len(seen)]
    for part in case.path_parameters, case.query, case.body:
        if isinstance(part, dict):
            part.update({name: values[name] for name in values.keys() & part.keys()})
    if isinstance(case.query, dict):
        case.query.pop("sortBy", None)


@schemathesis.hook
def after_call(context, case, response):
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        body = response.json()
        for item in body.get("data") or [body["result"]]:
            ids[case.path].append(item.get("id") or item["operationId"])
