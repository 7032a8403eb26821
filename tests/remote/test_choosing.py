"""`node.remote`: who chooses the mesh's remote, and by which URL each node reaches it."""

import pytest

from meshnode import InputError, MembershipError, Node, PeerError
from meshnode.base import git
from meshnode.log.events import bound_to, encode_payload, new_event
from meshnode.remote import setting
from meshnode.remote.setting import Setting
from meshnode.team import Role
from tests.support.nodes import deliver, enrol, exchange

HTTPS = Setting("https://git.example/team/shop.git", "refs/meshnode/log")


@pytest.fixture
def team(tmp_path):
    with Node.init(tmp_path / "a", name="ann") as ann, Node.init(tmp_path / "b", name="bo") as bo:
        enrol(ann, bo)
        yield ann, bo


def bare(path):
    git.run(path.parent, "init", "--quiet", "--bare", path.name)
    return str(path)


def texts(node):
    return [each.text for each in node.memory.notes()]


def test_a_member_hears_of_a_path_and_uses_it_once_accepted(team, tmp_path):
    ann, bo = team
    ann.remote.add(host := bare(tmp_path / "host.git"))
    deliver(ann, bo)
    ann.memory.learn("Refunds take two days", subject="refunds")
    assert ann.remote.status().unsent == ann.remote.exchange().sent == 1
    with pytest.raises(InputError, match=f"meshnode remote add {host}"):
        bo.remote.exchange()
    assert bo.remote.status().own_url is None
    assert bo.remote.add(host).received == 1
    assert texts(bo) == ["Refunds take two days"]


def test_only_an_admin_chooses_the_remote(team, tmp_path):
    ann, bo = team
    with pytest.raises(MembershipError, match="ask ann"):
        bo.remote.add(bare(tmp_path / "host.git"))
    assert git.run(tmp_path / "host.git", "count-objects").startswith("0 objects")
    payload, subject = encode_payload(HTTPS._asdict()), bound_to(bo._team.keys.public_key)
    bo._log.append([new_event(setting.CHOSEN, bo._log.clock(), payload, subject=subject)])
    exchange(ann, bo)
    assert ann.remote.status() is bo.remote.status() is None
    setting.share(ann._team, HTTPS)
    exchange(ann, bo)
    with pytest.raises(MembershipError):
        bo.remote.remove()
    assert bo.remote.status().url == HTTPS.url


def test_a_later_choice_wins_even_from_a_slow_clock(team, tmp_path):
    ann, _ = team
    with Node.init(tmp_path / "c", name="cy") as cy:
        enrol(ann, cy, Role.ADMIN)
        setting.share(ann._team, HTTPS)
        exchange(ann, cy)
        cy._log.clock = lambda: 1
        setting.share(cy._team, None)
        exchange(ann, cy)
    assert ann.remote.status() is None


def test_a_clone_reaches_the_same_repository_by_its_own_url(tmp_path):
    git.run(clone := tmp_path / "here", "init", "--quiet")
    git.run(clone, "remote", "add", "origin", "git@git.example:bo/shop.git")
    with Node.init(work_tree=clone) as node:
        setting.share(node._team, HTTPS)
        assert node.remote.status().own_url == HTTPS.url
        git.run(clone, "remote", "add", "upstream", "git@git.example:team/shop")
        assert node.remote.status().own_url == "git@git.example:team/shop"


@pytest.mark.slow
def test_a_host_that_fails_the_probe_or_has_another_mesh_is_not_chosen(team, tmp_path):
    ann, _ = team
    host = bare(tmp_path / "host.git")
    git.run(tmp_path / "host.git", "config", "receive.hideRefs", "refs/closed")
    with pytest.raises(PeerError, match="refs/closed/log"):
        ann.remote.add(host, ref="refs/closed/log")
    with Node.init(tmp_path / "other") as other:
        other.remote.add(host)
    with pytest.raises(PeerError, match="another mesh"):
        ann.remote.add(host)
    assert ann.remote.status() is None
    ann.remote.add(host, ref="refs/meshnode/second")
    assert ann.remote.status().error is None


@pytest.mark.slow
def test_a_move_and_a_removal_reach_members_through_the_former_remote(team, tmp_path):
    ann, bo = team
    first, second = bare(tmp_path / "first.git"), bare(tmp_path / "second.git")
    ann.remote.add(first)
    deliver(ann, bo)
    bo.remote.add(first)
    ann.remote.add(second)
    bo.memory.learn("Written while the remote moved", subject="moves")
    bo.remote.exchange()
    assert (bo.remote.status().url, bo.remote.status().own_url) == (second, None)
    bo.remote.add(second)
    assert ann.remote.remove() == ()
    assert texts(ann) == ["Written while the remote moved"]
    bo.remote.exchange()
    assert bo.remote.status() is None


@pytest.mark.slow
def test_a_member_overrides_the_url_only_with_one_that_has_the_mesh(team, tmp_path):
    ann, bo = team
    ann.remote.add(host := bare(tmp_path / "host.git"))
    deliver(ann, bo)
    (mount := tmp_path / "mount").symlink_to(host)
    with pytest.raises(MembershipError, match="--local"):
        bo.remote.add(str(mount))
    with pytest.raises(InputError, match="not the mesh's remote"):
        bo.remote.add(bare(tmp_path / "empty.git"), local=True)
    bo.remote.add(str(mount), local=True)
    assert (bo.remote.status().url, bo.remote.status().own_url) == (host, str(mount))
    bo.remote.remove(local=True)
    assert (bo.remote.status().url, bo.remote.status().own_url) == (host, None)
