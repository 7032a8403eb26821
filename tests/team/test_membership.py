import pytest

from meshnode.errors import MembershipError
from meshnode.log.commits import InvalidCommitError
from meshnode.team import Role
from meshnode.team.roster import ADMITTED, REVOKED
from tests.support.nodes import deliver, enrol, exchange_all, invitation_from


def say(speaker, kind, subject, **content):
    content["signing_key"] = subject._team.keys.public_key.hex()
    speaker._log.append([speaker._team.statement(kind, content)])


def recognise(host, guest):
    return host._team.recognise(guest._team.node, guest._team.introduction())


@pytest.fixture
def line(new_mesh, new_node):
    """`a` admitted the admin `b`, which admitted `c`. `old` has heard of neither."""
    a, old = new_mesh("a", "old")
    b, c = new_node("b"), new_node("c")
    enrol(a, b, Role.ADMIN)
    enrol(b, c)
    return a, b, c, old


def test_a_new_member_introduces_itself_to_a_node_that_was_away(line):
    _, b, c, old = line
    heads = old.heads()
    with pytest.raises(MembershipError, match="not a member"):
        old._team.recognise(c._team.node, b"")
    assert [recognise(old, each).name for each in (b, c)] == ["b", "c"]
    assert old.heads() == heads


def test_an_introduction_serves_no_other_node_and_no_other_mesh(line, new_node):
    _, _, c, old = line
    founder, stranger = new_node("founder"), new_node("stranger")
    enrol(founder, stranger)
    with pytest.raises(MembershipError, match="not a member"):
        old._team.recognise(stranger._team.node, c._team.introduction())
    with pytest.raises(MembershipError, match="not a member"):
        recognise(old, founder)
    with pytest.raises(InvalidCommitError, match="another mesh"):
        recognise(old, stranger)


def test_a_revoked_admin_is_refused_and_can_neither_introduce_nor_invite(line):
    a, b, c, old = line
    say(a, REVOKED, b)
    deliver(a, old)
    deliver(a, b)
    with pytest.raises(MembershipError, match="b has been revoked"):
        recognise(old, b)
    with pytest.raises(MembershipError, match="not a member"):
        recognise(old, c)
    with pytest.raises(MembershipError, match="only an admin"):
        invitation_from(b)
    with pytest.raises(MembershipError, match="revoked"):
        enrol(a, b)


def test_what_a_member_says_about_the_team_counts_for_nothing(new_mesh, new_node):
    a, b = new_mesh("a", "b")
    before = a.members()
    for subject in (b, new_node("friend")):
        say(b, ADMITTED, subject, name="x", role="admin", encryption_key="0" * 64)
    say(b, REVOKED, a)
    deliver(b, a)
    assert a.members() == b.members() == before


def test_two_admins_that_give_out_one_name_while_apart_agree_later(line, new_node):
    a, b, _, _ = line
    joiners = [new_node("first"), new_node("second")]
    for inviter, joiner in zip((a, b), joiners, strict=True):
        say(inviter, ADMITTED, joiner, name="twin", role="member", encryption_key="0" * 64)
    exchange_all(line)
    for node in line:
        assert [(each.name, each.id) for each in node.members()[-2:]] == [
            ("twin", joiners[0].id),
            ("twin-2", joiners[1].id),
        ]
    assert len({node.verify().digest for node in line}) == 1
