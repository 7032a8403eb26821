import json

import pytest

ENTITIES = [
    {"name": "Billing", "entityType": "service", "observations": ["Bills monthly", "Uses €"]},
    {"name": "src/pay.py", "entityType": "file", "observations": ["Uses €", "Uses €", " "]},
    {"name": "Ledger", "entityType": "database", "observations": [], "version": 3},
]
RELATIONS = [
    {"from": "Billing", "to": "Ledger", "relationType": word}
    for word in ("writes_to", "reads_from", "depends on")
]


def saved(entities=ENTITIES, relations=RELATIONS):
    items = [{"type": "entity"} | each for each in entities]
    items += [{"type": "relation"} | each for each in relations]
    return "\n".join(map(json.dumps, items)).encode()


def said(node, name):
    relationships = node.memory.context(name).relationships
    return {(each.relation, source.text) for each in relationships for source in each.sources}


def test_every_type_observation_and_relation_is_kept(node, cli):
    assert node.memory.ingest_bytes(saved()).added == 9
    assert said(node, "Billing") == {
        ("learned", "Billing is of type service"),
        ("learned", "Bills monthly"),
        ("learned", "Uses €"),
        ("learned", "Billing writes_to Ledger"),
        ("learned", "Billing reads_from Ledger"),
        ("depends_on", "Billing depends on Ledger"),
    }
    assert ("learned", "Ledger is of type database") in said(node, "Ledger")
    assert node.memory.context("src/pay.py").kind == "file"
    exported = map(json.loads, cli("--dir", node.path, "export").stdout.splitlines())
    assert {"version": 3} in [each["data"].get("imported") for each in exported]


def test_a_second_import_adds_only_what_is_new(node):
    node.memory.ingest_bytes(saved())
    whole = json.dumps({"entities": ENTITIES, "relations": RELATIONS}).encode()
    assert [node.memory.ingest_bytes(each).added for each in (saved(), whole)] == [0, 0]
    grown = ENTITIES[0] | {"observations": ["Is new", "Uses €"]}
    assert node.memory.ingest_bytes(saved([grown])).added == 1


def test_long_masked_and_numerous_texts_count_once_too(node):
    observations = ["long " * 1000, "a <private>b</private>", *map(str, range(300))]
    entity = {"name": "n" * 2000, "entityType": "", "observations": observations}
    relations = [RELATIONS[0] | {"relationType": f"verb{n}"} for n in range(5)]
    results = [node.memory.ingest_bytes(saved([entity], relations)) for _ in range(2)]
    assert [(each.added, each.masked) for each in results] == [(308, 1), (0, 1)]


@pytest.mark.parametrize(
    ("observations", "texts"),
    [
        (["fast", None, " "], {"fast"}),
        ("fast", {"fast"}),
        ([8100, {"port": 1}], {"8100", '{"port": 1}'}),
        (None, set()),
    ],
)
def test_an_observation_that_is_no_text_is_kept_if_it_says_something(node, observations, texts):
    entity = {"name": "Till", "entityType": None, "observations": observations}
    assert node.memory.ingest_bytes(saved([entity], [])).notices == ()
    assert {each["data"]["text"] for each in node.export()} == {"Till is of type entity", *texts}


def test_an_item_with_no_name_is_skipped_by_its_line_and_the_rest_is_stored(node):
    result = node.memory.ingest_bytes(saved([{"name": " "}, {"name": "Till"}], [{"from": "Till"}]))
    assert result.added == 1
    assert result.notices == (
        "Skipped an item at line 1: name: expected a name, not ''.",
        "Skipped an item at line 3: to: expected a name, not null.",
    )
