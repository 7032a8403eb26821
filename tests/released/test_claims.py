"""The release stores and relays claims, of which it knows nothing. Commits travel in a file."""

import pytest

from tests.released.test_purged_edits import visit  # noqa: F401
from tests.released.versions import TODAY

pytestmark = pytest.mark.slow


def test_claims_renewals_releases_and_purges_pass_through_the_release(visit):  # noqa: F811
    visit("old")
    visit(
        "new",
        "p = node.presence; p.claim('a', 'b', 'c', why='so'); p.claim('a'); p.release('b')\n"
        "node.purge(p.who('c')[0].event)",
    )
    visit("old", "assert len(node.records.list('meshnode.claims')) == 2")
    shown = "sorted((each.member, each.file, each.why) for each in node.presence.who())"
    check = f"assert {shown} == [('new', 'a', 'so'), ('new', 'c', '')]"
    visit("old", check, version=TODAY)
