"""Helps Schemathesis's requests past the first refusal, so that they reach the routes' own code."""

from itertools import count

import schemathesis

# What the test's node has, by the start of a path and the name of a parameter.
EXISTING = {
    "/api/v1/workflows": {"name": "release", "value": "1.0.0"},
    "/api/v1/records": {"collection": "notes"},
    "/api/v1/history": {"collection": "notes", "key": "deploy"},
    "/api/v1/mail": {"board": "ops", "member": "a"},
}

numbers = count()


@schemathesis.hook
def before_call(context, case, kwargs):
    number = next(numbers)
    if "Idempotency-Key" in (case.headers or ()):  # it would draw the same few keys again and again
        case.headers["Idempotency-Key"] = f"key-{number}"
    if any(each.name == "follow" for each in case.operation.query):  # or a stream would never end
        case.query = {**(case.query or {}), "follow": "false"}
    for start, values in EXISTING.items():
        if case.path.startswith(start) and case.path_parameters and number % 2:
            known = values.keys() & case.path_parameters.keys()
            case.path_parameters.update({name: values[name] for name in known})
