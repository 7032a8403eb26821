"""Whatever a user of the release can name, call or send still works.

The record is what `surface.py` prints on the release. It changes only when `surface.py` does.
"""

import pytest

from tests.released.compatibility import ROOTS, breaks, parse
from tests.released.versions import RECORD, TODAY

RELEASED = parse(RECORD.read_text())


def breaks_with(plant):
    return breaks(RELEASED, parse(TODAY.surface(f"from tests.released import plants\n{plant}")))


def test_todays_surface_is_compatible_with_the_release():
    found = breaks(RELEASED, parse(TODAY.surface()))
    assert not found, "\n".join([f"Users of {RECORD.stem} would meet these changes:", *found])


@pytest.mark.slow
def test_the_record_is_the_surface_of_the_release(release, tmp_path):
    (fresh := tmp_path / RECORD.name).write_text(release.surface())
    is_same = fresh.read_text() == RECORD.read_text()
    assert is_same, f"if the description was meant to change: cp {fresh} {RECORD}"


def test_optional_additions_are_compatible():
    assert breaks_with("plants.additions()") == []


def test_each_planted_break_is_reported():
    assert set(breaks_with("plants.breaks()")) == {
        "import: meshnode.dag.layers is gone",
        "meshnode.Node: backup has changed from method to async method",
        "meshnode.Node: briefing is gone",
        "meshnode.Node: event now requires `exactly`",
        "meshnode.Node: export has changed the default of `private` from False to True",
        "meshnode.Node: heads has changed from method to attribute",
        "meshnode.Node: network no longer gives [meshnode.Node.network]",
        "meshnode.Node: purge no longer takes `event_id`",
        "meshnode.Node: purge now requires `id`",
        "meshnode.Node: recent no longer takes `limit` at position 0",
        "meshnode.Node.verify(): ok is gone",
        "meshnode.PeerError: (bases) no longer includes ['MeshnodeError']",
        "meshnode.dag.Vertex: (constructor) now requires `colour`",
        "meshnode.doctor.Level: OK has changed from 'ok' to 'fine'",
        "meshnode.doctor.Level: PROBLEM is gone",
        "meshnode.heartbeat.Impulse: (tuple) has changed from ['signal', 'target']"
        " to ['signal', 'target', 'colour']",
        "$ meshnode graph: argument 1 has become required",
        "$ meshnode init: --name is gone",
        "$ meshnode mail: boards is gone",
        "$ meshnode status: --wide is new and required",
        "HTTP: GET /openapi.json is gone",
        "GET /api/v1/mail/boards 200: data is gone",
        "POST /api/v1/mail/boards/{board} body: colour is new and required",
        "MCP: decide is gone",
        "MCP learn: relation now accepts only ['learned']",
        "MCP search: colour is new and required",
        "settings: mdns is gone",
    }


@pytest.mark.parametrize(
    ("generous", "strict", "change"),
    [
        ({"takes": ["a"]}, {"takes": ["*", "a"]}, "no longer takes `a` at position 0"),
        ({"takes": ["a=1"]}, {"takes": ["a"]}, "now requires `a`"),
        ({"takes": ["a", "*rest"]}, {"takes": ["a"]}, "no longer takes `*`"),
        ({"takes": ["a", "**rest"]}, {"takes": ["a"]}, "no longer takes `**`"),
        ({"includes": ["many"]}, {}, "no longer includes ['many']"),
        ({"accepts": ["null", "string"]}, {"accepts": ["string"]}, "now accepts only ['string']"),
        ({}, {"choices": ["asc"]}, "now accepts only ['asc']"),
        ({"most": {"maximum": 9}}, {"most": {"maximum": 8}}, "now has the maximum 8"),
        ({}, {"least": {"minLength": 1}}, "now has the minLength 1"),
        ({"always": True}, {}, "may now be missing"),
        ({"yields": ["array"]}, {"yields": ["array", "null"]}, "may now be ['array', 'null']"),
    ],
)
def test_a_member_may_promise_more_but_not_less(generous, strict, change):
    def surface(fact):
        return {root: {} for root in ROOTS} | {"HTTP": {"it": fact}}

    assert breaks(surface(generous), surface(strict)) == [f"HTTP: it {change}"]
    assert breaks(surface(strict), surface(generous)) == []
