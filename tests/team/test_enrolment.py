import os
from dataclasses import replace
from itertools import pairwise

import pytest

from meshnode.base import times
from meshnode.errors import InputError, MembershipError, PeerError
from meshnode.team import Role, certificates, enrolment
from tests.support.nodes import commits_of, deliver, enrol, exchange, invitation_from, redeem


def roles(node):
    return [(member.name, member.role) for member in node.members()]


def admit(inviter, invitation, application):
    return enrolment.admit(inviter._team, certificates.fingerprint(invitation.guest), application)


def test_a_joiner_keeps_and_shares_its_notes_and_not_its_private_ones(new_node):
    a, b = new_node("a"), new_node("b")
    b.memory.learn("before", subject="a.py")
    b.memory.learn("private", subject="a.py", private=True)
    redeem(a, b, invitation_from(a))
    b.memory.learn("before the admission arrived", subject="a.py")
    assert (b.name, b.mesh, len(commits_of(b)), b.verify().ok) == ("b", a.mesh, 1, True)
    exchange(a, b)
    shared, held = ([each["data"]["text"] for each in n.export(private=True)] for n in (a, b))
    assert shared == ["before", "before the admission arrived"]
    assert sorted(held) == [*shared, "private"]
    assert roles(a) == roles(b) == [("a", Role.ADMIN), ("b", Role.MEMBER)]
    assert (a.verify().ok, b.verify().ok, a.verify().digest) == (True, True, b.verify().digest)


def test_committing_a_joiners_notes_wakes_its_daemon(new_node):
    a, b = new_node("a"), new_node("b")
    b.memory.learn("before", subject="a.py")
    redeem(a, b, invitation_from(a))
    with open(b._folder.open_doorbell(), "rb", buffering=0) as bell:
        os.set_blocking(bell.fileno(), False)
        deliver(a, b)
        assert bell.read(1)


def test_an_invitation_has_as_many_uses_as_it_says(node, new_node):
    invitation = invitation_from(node, uses=2)
    b, c, d = map(new_node, "bcd")
    for joiner in (b, b, c, b):  # asking again, after a lost answer, spends nothing
        redeem(node, joiner, invitation)
    with pytest.raises(MembershipError, match="already been used"):
        redeem(node, d, invitation)
    assert [member.name for member in node.members()] == ["a", "b", "c"]
    assert (len(commits_of(node)), roles(d)) == (3, [("d", Role.ADMIN)])


def test_an_expired_invitation_says_when(node, new_node, clock):
    invitation, b = invitation_from(node), new_node("b")
    clock.now += times.DAY
    with pytest.raises(MembershipError, match=r"expired at \d{4}-"):
        redeem(node, b, replace(invitation, expires_at=times.LATEST))
    assert len(node.members()) == 1


def test_an_invitation_of_another_inviter_is_called_wrong(node, new_node):
    with pytest.raises(MembershipError, match="is wrong"):
        redeem(node, new_node("b"), invitation_from(new_node("other")))


def test_a_bad_application_spends_no_use(node, new_node):
    invitation, b = invitation_from(node), new_node("b")
    good = enrolment.apply(b._team, invitation, "b")
    guest = certificates.fingerprint(invitation.guest)

    def signed(**change):
        changed = replace(good, **change)
        return replace(changed, proof=b._team.keys.sign(changed.claim(guest)))

    for cause, application in [
        ("not signed", replace(good, signing_key=node._team.keys.public_key)),
        ("not signed", enrolment.apply(b._team, invitation_from(node), "b")),
        ("P-256", signed(tls_key=b"")),
        ("encryption key", signed(encryption_key=b"")),
        ("one line", signed(name="\x1b[2J")),
    ]:
        with pytest.raises(InputError, match=cause):
            admit(node, invitation, application)
    enrolment.admit(node._team, guest, enrolment.apply(new_node("c")._team, invitation, "c"))
    assert [member.name for member in node.members()] == ["a", "c"]


def test_a_bad_welcome_leaves_the_joiner_in_its_own_mesh(node, new_node):
    invitation, b = invitation_from(node), new_node("b")
    welcome = admit(node, invitation, enrolment.apply(b._team, invitation, "b"))
    before = (b.mesh, b.heads(), b.members())
    with pytest.raises(PeerError, match="another mesh"):
        enrolment.accept(b._team, replace(invitation, mesh=bytes(32)), welcome)
    with pytest.raises(InputError, match="damaged"):
        enrolment.accept(b._team, invitation, replace(welcome, certificate=b"garbled"))
    assert (b.mesh, b.heads(), b.members()) == before


def test_a_name_that_is_taken_gets_a_number(node, new_node):
    invitation = invitation_from(node, uses=4)
    names = [
        admit(node, invitation, enrolment.apply(new_node(str(n))._team, invitation, name)).name
        for n, name in enumerate(["A", "a", "caf\xe9", "cafe\u0301"])
    ]
    assert names == ["A-2", "a-3", "caf\xe9", "caf\xe9-2"]


def test_a_second_admin_invites_without_the_founder(node, new_node):
    b, c = new_node("b"), new_node("c")
    enrol(node, b, Role.ADMIN)
    enrol(b, c)
    credentials = enrolment.credentials(c._team)
    for certificate, issuer in pairwise(credentials.chain + credentials.trusted):
        certificate.verify_directly_issued_by(issuer)
    assert credentials.trusted == enrolment.credentials(node._team).trusted[:1]
    assert certificates.named_node(credentials.chain[0]).hex() == c.id
    deliver(c, node)
    assert roles(node) == [("a", Role.ADMIN), ("b", Role.ADMIN), ("c", Role.MEMBER)]


def test_a_guest_certificate_names_no_node_and_can_issue_nothing(node):
    guest = invitation_from(node).guest
    assert (certificates.named_node(guest), list(guest.extensions)) == (None, [])


def test_a_member_cannot_invite_until_it_joins_again_as_an_admin(new_mesh, new_node):
    a, b = new_mesh("a", "b")
    with pytest.raises(MembershipError, match=r"only an admin may invite.*ask a$"):
        invitation_from(b)
    enrol(a, b, Role.ADMIN)
    enrol(b, new_node("c"))
    assert roles(b) == [("a", Role.ADMIN), ("b", Role.ADMIN), ("c", Role.MEMBER)]


def test_joining_voids_the_invitations_to_the_old_mesh(node, new_node):
    b = new_node("b")
    old = invitation_from(b)
    enrol(node, b, Role.ADMIN)
    with pytest.raises(MembershipError, match="is wrong"):
        redeem(b, new_node("c"), old)


@pytest.mark.parametrize("uses", [0, enrolment.MAX_USES + 1])
def test_the_number_of_uses_is_bounded(node, uses):
    with pytest.raises(InputError, match="uses"):
        enrolment.invite(node._team, [], Role.MEMBER, uses, times.DAY, os.urandom)
