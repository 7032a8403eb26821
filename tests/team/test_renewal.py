import pytest

from meshnode import MembershipError, PeerError
from meshnode.base import times
from meshnode.team import Role, certificates, enrolment, renewal
from meshnode.team.roster import RENEWED
from tests.support.nodes import Clock, enrol, exchange, exchange_all

YEAR = 365 * times.DAY


def years_ago(years):
    return Clock(times.system_clock() - int(years * YEAR))


def years_left(node):
    return round((renewal.expires_at(node._team) - node._log.clock()) / YEAR, 1)


def live(clock, years, nodes):
    """The nodes are up and in touch, once a quarter."""
    for _ in range(int(years * 4)):
        clock.now += YEAR // 4
        for _ in range(2):
            for node in nodes:
                renewal.renew(node._team)
            exchange_all(nodes)


def test_nothing_is_written_while_two_years_are_left(new_mesh, clock):
    nodes = new_mesh("a", "b")
    before = nodes[0].heads()
    live(clock, 0.75, nodes)
    assert nodes[0].heads() == before


def test_a_member_that_never_meets_an_admin_is_renewed_through_another(new_mesh, clock):
    admin, hub, far = new_mesh("admin", "hub", "far")
    clock.now += int(1.5 * YEAR)
    renewal.renew(admin._team)
    exchange(admin, hub)
    exchange(hub, far)
    assert years_left(far) == 1.5
    renewal.renew(far._team)
    assert years_left(far) == years_left(admin) == 3


def test_a_laptop_that_was_closed_for_a_year_gets_back_in(new_mesh, serve):
    clock = years_ago(4)
    server, laptop = new_mesh("server", "laptop", clock=clock)
    live(clock, 3, [server, laptop])
    laptop.memory.learn("before the lid closed", subject="x.py")
    live(clock, 1, [server])
    laptop.network.sync(str(serve(server).address))
    assert laptop.verify().digest == server.verify().digest
    assert server.memory.count() == 1
    assert years_left(laptop) > 2


def test_an_expired_node_is_told_to_join_again_and_keeps_its_data(new_mesh, serve):
    clock = years_ago(4)
    server, laptop = new_mesh("server", "laptop", clock=clock)
    laptop.memory.learn("before the lid closed", subject="x.py")
    live(clock, 4, [server])
    running = serve(server)
    address, identity = str(running.address), laptop.id
    with pytest.raises(MembershipError, match=r"certificate expired at .*meshnode join"):
        laptop.network.sync(address)
    with pytest.raises(PeerError):
        serve(laptop).client.identify(running.address)
    laptop.network.join(server.network.invite(addresses=[address]))
    assert (laptop.id, len(server.members()), server.memory.count()) == (identity, 2, 1)


def test_a_second_admin_renews_with_the_founder_gone(new_node, serve):
    clock = years_ago(4)
    founder, second, member = (new_node(name, clock) for name in ("founder", "second", "member"))
    enrol(founder, second, Role.ADMIN)
    enrol(founder, member)
    live(clock, 4, [second, member])
    member.memory.learn("still here", subject="x.py")
    member.network.sync(str(serve(second).address))
    assert second.memory.count() == 1


def test_a_renewal_by_a_clock_that_ran_ahead_locks_no_one_out(new_mesh, clock, serve):
    admin, member = new_mesh("admin", "member")
    clock.now += 10 * YEAR
    renewal.renew(admin._team)
    clock.now -= 10 * YEAR
    exchange(admin, member)
    renewal.renew(member._team)
    assert years_left(member) == 13
    member.memory.learn("still here", subject="x.py")
    assert member.network.sync(str(serve(admin).address)).sent == 1


@pytest.mark.parametrize("flaw", ["garbled", "another key", "another name", "another mesh", "date"])
def test_a_certificate_that_does_not_fit_is_not_taken(new_mesh, new_node, clock, flaw):
    nodes = new_mesh("admin", "member")
    admin, member = (node._team for node in nodes)
    issuer = enrolment.authority(new_node("other")._team if flaw == "another mesh" else admin)
    name = admin.node if flaw == "another name" else member.node
    key = (admin if flaw == "another key" else member).keys.tls.public_key()
    chain = issuer.issue_member(name, key, clock.now + YEAR)
    content = {
        "signing_key": member.keys.public_key.hex(),
        "expires": certificates.expiry(chain[0]) + (flaw == "date"),
        "certificate": "no PEM" if flaw == "garbled" else certificates.to_pem(chain).decode(),
    }
    before = enrolment.certificate(member)
    admin.log.append([admin.statement(RENEWED, content)])
    exchange(*nodes)
    renewal.renew(member)
    assert enrolment.certificate(member) == before
