"""A revoked member who can still fetch from the host and push to it."""

import pytest

from meshnode import MembershipError
from meshnode.base import times
from meshnode.remote import bundles
from meshnode.team import Role
from tests.support.bundles import craft, holds, opened, sync, write
from tests.support.chains import MemoryChain
from tests.support.nodes import commits_of, deliver, enrol


@pytest.fixture
def chain():
    return MemoryChain()


@pytest.fixture
def team(new_mesh, chain):
    """The founder, a member and the admin who is to be revoked, all in sync with the chain."""
    a, b, gone = nodes = new_mesh("a", "b", "gone")
    enrol(a, gone, Role.ADMIN)
    sync(chain, a, b, gone)
    return nodes


def test_a_revoked_member_reads_nothing_new_and_gets_nothing_in(team, chain):
    a, b, gone = team
    a.revoke("gone")
    write(a, "after the revocation")
    sync(chain, a)
    assert opened(gone, chain.bundles()[-1]) is None
    gone.revoke("a")
    write(gone, "smuggled")
    assert sync(chain, gone).received == 0
    (problem,) = sync(chain, b).problems
    assert "from gone, who has been revoked" in problem
    assert sync(chain, a).unreadable == 0
    for member in (b, a):
        assert not holds(member, "smuggled")
        assert [each.name for each in member.members() if each.revoked] == ["gone"]
    assert [opened(gone, data) for data in chain.bundles()] == [None]


def test_whoever_knows_replaces_a_revoked_members_compaction(team, chain):
    a, lagging, gone = team
    a.revoke("gone")
    sync(chain, a)
    write(gone, "smuggled")
    chain.tip = ""
    sync(chain, gone)
    assert sync(chain, a).compacted
    sync(chain, lagging)
    assert lagging.heads() == a.heads()
    assert not holds(lagging, "smuggled")


def test_a_push_just_before_the_revocation_never_reaches_a_lagging_node(team, chain):
    a, lagging, gone = team
    a.revoke("gone")
    write(gone, "smuggled")
    sync(chain, gone, a, lagging)
    assert lagging.heads() == a.heads()
    assert not holds(lagging, "smuggled")


def test_a_compaction_that_holds_its_signers_revocation_brings_only_that(team, chain):
    a, lagging, gone = team
    write(gone, "smuggled before")
    a.revoke("gone")
    deliver(a, gone)
    write(gone, "smuggled after")
    with pytest.raises(MembershipError, match="gone has been revoked"):
        sync(chain, gone)
    piece = bundles.compress(commit.signed for commit in commits_of(gone))
    heads = tuple(gone._log.heads())
    own = craft(gone, chain.bundles()[-1], piece=piece, heads=heads, previous=(), parent="")
    chain.push([own], "", chain.tip)
    assert sync(chain, lagging).compacted
    assert lagging.heads() == a.heads()


def test_what_a_member_took_in_time_stays_so_that_all_converge(team, chain):
    a, b, gone = team
    a.revoke("gone")
    write(gone, "in time")
    sync(chain, gone, b)
    sync(chain, a, may_push=False)
    assert not holds(a, "in time")
    write(b, "built on it")
    sync(chain, b)
    write(gone, "too late")
    sync(chain, gone, a, b)
    assert [holds(a, text) for text in ("in time", "built on it", "too late")] == [1, 1, 0]
    assert a.heads() == b.heads()


def test_a_revoked_admin_introduces_no_one(team, chain, new_node):
    a, b, gone = team
    a.revoke("gone")
    sync(chain, a)
    enrol(gone, puppet := new_node("puppet"))
    write(puppet, "smuggled")
    sync(chain, puppet)
    (problem,) = sync(chain, b).problems
    assert "not a member" in problem
    assert [opened(puppet, data) for data in chain.bundles()] == [None]
    assert b.heads() == a.heads()


def test_a_revoked_daemon_that_was_never_told_destroys_nothing_and_gives_up(team, chain, clock):
    a, _, gone = team
    a.revoke("gone")
    sync(chain, a, compact=True)
    pushes = 0
    for _ in range(16):
        clock.now += times.HOUR
        ours = chain.bundles()[0]
        pushes += sync(chain, gone, compact=True).pushed
        assert chain.bundles()[0] == ours
        sync(chain, a, compact=True)
    assert pushes == 5  # after pauses of 1, 2, 4 and 8 hours
