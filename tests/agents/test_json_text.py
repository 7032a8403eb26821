"""Edits of JSON text, against the same edits of its value."""

import json

from hypothesis import given
from hypothesis import strategies as st

from meshnode.agents.setup.json_text import Dialect, JsonDocument

LENIENT = Dialect(comments=True, last_commas=True)
TEXTS = st.text('ab"\\/*,]} \né', max_size=4)
VALUES = st.recursive(
    st.none() | st.integers(-9, 9) | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=6,
)
GAPS = st.sampled_from(["", " ", "\n  ", "\r\n\t", ' // ",}\n', "/* ,]\n*/"])


def spell(value, draw):
    if isinstance(value, dict):
        items = [f"{spell(key, draw)}:{spell(each, draw)}" for key, each in value.items()]
    elif isinstance(value, list):
        items = [spell(each, draw) for each in value]
    else:
        return draw(GAPS) + json.dumps(value) + draw(GAPS)
    inside = ",".join(items) + "," * (bool(items) and draw(st.booleans())) + draw(GAPS)
    return f"{{{inside}}}" if isinstance(value, dict) else f"[{inside}]"


@given(st.dictionaries(TEXTS, VALUES, max_size=3), VALUES, st.data())
def test_a_member_that_is_added_and_deleted_leaves_only_white_space(value, new, data):
    text = spell(value, data.draw)
    document = JsonDocument(text, LENIENT)
    document.append([], "added", new)
    assert document.value == value | {"added": new}
    document.delete(["added"])
    assert document.value == value
    assert "".join(document.text.split()) == "".join(text.split())


@given(st.lists(VALUES, min_size=1, max_size=4), st.data())
def test_any_element_can_be_deleted(values, data):
    document = JsonDocument(spell({"a": values}, data.draw), LENIENT)
    index = data.draw(st.integers(0, len(values) - 1))
    document.delete(["a", index])
    assert document.value == {"a": values[:index] + values[index + 1 :]}
