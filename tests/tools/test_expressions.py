import json
from contextlib import suppress
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meshnode.errors import InputError
from meshnode.tools.expressions import evaluate, fill, roots
from meshnode.tools.failures import Cause, ToolError

NAMES = {
    "input": {"city": "Oslo", "days": 3, "from": "a", "items": [4, 5], "odd key": True},
    "steps": {"fetch": {"tags": ["a", "b"], "note": "{{ input.days }}"}, "skipped": None},
}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("input.city", "Oslo"),
        ('input["odd key"]', True),
        ("input.from + '.from'", "a.from"),
        ("input.items", [4, 5]),
        ("input.items[-1]", 5),
        ("input.city[:2]", "Os"),
        ("steps.skipped.anything[0].at_all[1:]", None),
        ("steps.skipped == null and not false", True),
        ("'a' in steps.fetch.tags and 'a' not in steps.skipped", True),
        ("1 < input.days <= 3", True),
        ("'long' if input.days > 7\n  else 'short'", "short"),
        ("steps.skipped or 'none'", "none"),
        ("(input.days * 2 + 1) % 4 - 7 // 2 + 1 / 2", 0.5),
        ("{'a': [input.days, null], 'b': {}}", {"a": [3, None], "b": {}}),
        ("[get(input, 'no', 1), get(input, 'days', 1), get(null, 'a', 2)]", [1, 3, 2]),
        ("[get(input.items, 9), len(input.city), max(input.items), min(2, 1)]", [None, 4, 5, 1]),
        ("upper(input.city) + lower('A') + str(true) + join(input.items, '-')", "OSLOatrue4-5"),
        ("[int('7'), float('1.5'), round(1.26, 1), abs(-1), sum([1, 2])]", [7, 1.5, 1.3, 1, 3]),
        ("startswith(strip(' ab '), 'a') and endswith('ab', 'b')", True),
        ("round(5, -1000000000)", 0),
    ],
)
def test_an_expression_has_its_value(text, value):
    assert json.dumps(evaluate(text, NAMES)) == json.dumps(value)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("input.town", "there is no key 'town'"),
        ("input.keys", "there is no key 'keys'"),
        ("input.__class__", "there is no key '__class__'"),
        ("input.city.upper", "'upper' cannot be read from text"),
        ("input.items[2]", "there is no item 2 among 2"),
        ("input[1:]", "an object cannot be sliced"),
        ("len", "there is no name 'len'"),
        ("input.city + 1", "+ has no result for text and a number"),
        ("steps.skipped > 1", "> has no result for null and a number"),
        ("'a' * 1000000000", "* has no result for text"),
        ("'%999999999d' % 1", "% has no result for text"),
        ("1 / 0", "division by zero"),
        ("float('nan')", "out of range"),
        ("1e308 * 10", "out of range"),
        ("*".join(["99999999999"] * 10), "out of range"),
        ("input.", "not a valid expression"),
    ],
)
def test_a_failure_names_its_cause(text, reason):
    with pytest.raises(ToolError) as raised:
        evaluate(text, NAMES)
    assert raised.value.cause is Cause.INVALID_EXPRESSION
    assert reason in raised.value.reason


@pytest.mark.parametrize(
    "text",
    [
        *(
            "",
            "a b",
            "a = 1",
            "a; b",
            "a # b",
            "import os",
            "a is null",
            "1e999",
            "a\0",
            "'\ud800'",
        ),
        *("2 ** 9", "1 << 9", "~1", "[x for x in a]", "lambda: 1", "(a := 1)", "f'{a}'", "b'a'"),
        *(
            "a.keys()",
            "open('f')",
            "len()",
            "len(*a)",
            "max(a, key=b)",
            "{**a}",
            "{1: 2}",
            "(1, 2)",
        ),
        *("a[::2]", "...", "1j", "-" * 1500 + "1", "[" * 900 + "]" * 900, "1+" * 2000 + "1"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_what_is_not_supported_is_refused_before_it_runs(text):
    with pytest.raises(InputError, match="is not a valid expression") as raised:
        roots(text, is_expression=True)
    assert len(str(raised.value).splitlines()) == 1


@pytest.mark.parametrize(
    "template",
    [
        "{{ [%s] }}" % ("big," * 99),
        "{{ %s big }}" % ("big+" * 40),
        "{{big}}" * 99,
        "{{join(n,big)}}",
    ],
    ids=["list", "sum", "text", "join"],
)
def test_a_large_value_cannot_be_multiplied(template):
    names = {"big": "x" * (1 << 20), "n": [0] * 100_000}
    assert fill("{{ big }}!", names) == names["big"] + "!"
    with pytest.raises(ToolError, match=r"too large|more than 16 MiB"):
        fill(template, names)


def test_a_lone_expression_keeps_its_type_and_others_become_text():
    template = {"{{ key }}": ["{{input.days}}", "{{ input.items }} {{ steps.skipped }}", 1, None]}
    assert fill(template, NAMES) == {"{{ key }}": [3, "[4, 5] null", 1, None]}


def test_substituted_text_is_escaped_and_never_expanded():
    assert fill("{{ steps.fetch.note }}", NAMES) == "{{ input.days }}"
    assert fill("a b/{{ steps.fetch.note }}", NAMES, quote) == "a b/%7B%7B%20input.days%20%7D%7D"


def test_braces_may_be_in_and_around_an_expression():
    assert fill('{"a":{"b":{{ input.days }}}}', NAMES) == '{"a":{"b":3}}'
    assert fill("{{ {'a': {'b': '}}'}} }}", NAMES) == {"a": {"b": "}}"}}
    assert fill('{{ "{{" }} it\'s }}', NAMES) == "{{ it's }}"
    with pytest.raises(InputError, match="is not closed"):
        roots(["{{ input.days }"])


def test_roots_are_the_names_with_their_first_keys():
    template = {
        "a": ["{{ steps.fetch.x }} {{ len(steps['b c']) or true }}"],
        "b": "{{ n[input.k] }}",
    }
    assert roots(template) == {("steps", "fetch"), ("steps", "b c"), ("n", None), ("input", "k")}
    assert roots("get(steps, 'a', input)", is_expression=True) == {("steps", "a"), ("input", None)}
    assert roots("steps.fetch") == set()


ATOMS = st.sampled_from(["input", "input.city", "input.items", "0", "-2", "1.5", "null", "true"])
SHAPES = ["({} + {})", "({} % {})", "({} < {})", "({} in {})", "({})[{}]", "({})[{}:]", "[{}, {}]"]
SHAPES += [f"{name}({{}}, {{}})" for name in ("get", "join", "max", "round", "startswith")]
SHAPES += [f"{name}({{}})" for name in ("int", "len", "min", "sum", "upper", "-")]


@given(st.recursive(ATOMS, lambda part: st.builds(str.format, st.sampled_from(SHAPES), part, part)))
def test_any_expression_gives_json_or_a_tool_error(text):
    with suppress(ToolError):
        value = evaluate(text, NAMES)
        assert json.loads(json.dumps(value, allow_nan=False)) == value
