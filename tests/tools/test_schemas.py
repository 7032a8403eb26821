import pytest

from meshnode.errors import InputError
from meshnode.tools.json_schema import check, problem
from tests.support.services import HttpService

ORDER = {
    "type": "object",
    "required": ["items"],
    "properties": {
        "items": {"type": "array", "uniqueItems": True, "items": {"$ref": "#/$defs/item"}},
        "$ref": {"const": {"$ref": "only data"}},
    },
    "patternProperties": {"^x-": {"type": "integer"}},
    "additionalProperties": False,
    "$defs": {"item": {"properties": {"code": {"type": "string", "pattern": "[A-Z]\\d$"}}}},
}
TREE = {
    "$schema": "http://json-schema.org/draft-07/schema#",
    "type": "array",
    "items": {"$ref": "#"},
}


@pytest.mark.parametrize(
    ("value", "line"),
    [
        ({"items": [{"code": "zA1"}, 1, True], "x-a": 1}, None),
        ({}, "$: 'items' is a required property"),
        ({"items": [{}, {"code": 7}]}, "$.items[1].code: the value is not of type 'string'"),
        ({"items": [{"code": "A"}]}, "$.items[0].code: the value does not match '[A-Z]\\\\d$'"),
        ({"items": [{"a": 1}, {"a": 1.0}]}, "$.items: the value has an item twice"),
        ({"items": [], "y\n": 1}, "$: the key 'y\\n' is not allowed"),
        ({"items": [], "x-a": ""}, "$['x-a']: the value is not of type 'integer'"),
        ("private " * 999, "$: the value is not of type 'object'"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_a_problem_is_one_line_with_the_path(value, line):
    check(ORDER, "inputSchema")
    assert problem(ORDER, value) == line


def test_no_problem_quotes_a_value():
    for schema in ({"items": False}, {"prefixItems": [{}], "unevaluatedItems": False}):
        assert "private" not in problem(schema, ["private", "private"])
    assert "private" not in problem({"oneOf": [{}, {}]}, "private")


def nested(depth, wrap):
    value = wrap(True)
    for _ in range(depth):
        value = wrap(value)
    return value


@pytest.mark.parametrize(
    ("schema", "reason"),
    [
        ({"type": "text"}, r"\$.type"),
        ([], "not of type"),
        (None, "not of type"),
        ({"$schema": ["x"]}, "names no draft"),
        ({"items": TREE}, "at the top only"),
        ({"items": {"$ref": "other.json"}}, "not local"),
        ({"$dynamicRef": "file:///schema.json"}, "not local"),
        ({"$ref": "#/hidden", "hidden": {"$ref": "other.json"}}, "not local"),
        ({"$ref": "#/hidden", "hidden": {"type": 5}}, "not a valid"),
        ({"$ref": "#/$defs/missing"}, "leads nowhere"),
        ({"$id": "http://["}, "not a URI"),
        ({"$ref": "#"}, "itself without end"),
        ({"$defs": {"a": {"anyOf": [{"not": {"$ref": "#/$defs/a"}}]}}}, "itself without end"),
        ({"pattern": "("}, "pattern"),
        ({"patternProperties": {"(?=a)": {}}}, "look-around"),
        (nested(5000, lambda inner: {"not": inner}), "nested more than"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_unusable_schema_is_refused_by_name(schema, reason):
    with pytest.raises(InputError, match=f"^outputSchema .*{reason}|^outputSchema is {reason}"):
        check(schema, "outputSchema")


def test_the_deepest_schema_that_is_accepted_works():
    schema = nested(60, lambda inner: {"items": inner})
    check(schema, "it")
    assert problem(schema, nested(60, lambda inner: [inner])) is None


def test_nothing_is_fetched():
    with HttpService() as service:
        assert "not in it" in problem({"$ref": f"{service.url}/schema.json"}, 1)
    assert service.requests == []


def test_a_tree_may_refer_to_itself_within_a_depth():
    check(TREE, "it")
    assert problem(TREE, [[], [[]]]) is None
    assert problem(TREE, [[1]]) == "$[0][0]: the value is not of type 'array'"
    assert "too deeply" in problem(TREE, nested(5000, lambda inner: [inner]))
    assert "refers to itself" in problem({"$ref": "#"}, 1)


def test_no_schema_takes_exponential_time(monkeypatch):
    assert "does not match" in problem({"pattern": "^(a+)+$"}, "a" * 200 + "!")
    monkeypatch.setattr("meshnode.tools.json_schema.MAX_CHECKS", 5000)
    parts = {str(n): {"allOf": [{"$ref": f"#/$defs/{n + 1}"}] * 2} for n in range(40)}
    schema = {"$ref": "#/$defs/0", "$defs": parts | {"40": {}}}
    check(schema, "it")
    assert "more than 5,000 checks" in problem(schema, 1)
