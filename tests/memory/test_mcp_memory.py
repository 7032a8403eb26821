import json

import pytest

from meshnode import InputError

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
    ("entity", "message"),
    [({"name": " "}, "name: expected"), ({"name": "a", "observations": "b"}, "observations: exp")],
)
def test_a_malformed_line_is_named_and_nothing_is_stored(node, entity, message):
    with pytest.raises(InputError, match=f"^line 4: {message}"):
        node.memory.ingest_bytes(saved([*ENTITIES, entity]))
    assert node.memory.count() == 0
