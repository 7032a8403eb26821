from itertools import permutations

from meshnode.log.events import new_event
from meshnode.log.staging import MAX_STAGED_COMMITS, Staging
from tests.log.samples import chain, everything, next_commit


def test_a_commit_waits_for_its_parent(new_mesh):
    a, b = new_mesh("a", "b")
    first, second, third = chain(a, 3)
    staging, before = Staging(b._log), everything(b)
    assert not staging.offer([third, second, third])
    assert (len(staging), staging.missing(), staging.is_ready()) == (2, {first.id}, False)
    assert everything(b) == before
    assert sum(map(len, staging.offer([first]))) == 3
    assert (len(staging), b._log.heads()) == (0, {third.id})


def test_a_batch_is_stored_whatever_its_order(node):
    staging = Staging(node._log)
    for order in permutations(range(3)):
        commits = chain(node, 3, order)
        assert sum(map(len, staging.offer([commits[index] for index in order]))) == 3


def test_a_parent_may_come_from_another_peer(node):
    first, second = chain(node, 2)
    staging = Staging(node._log)
    staging.offer([second])
    node._log.receive([first])
    assert staging.is_ready()
    assert sum(map(len, staging.offer())) == 1


def test_staging_keeps_the_oldest_commits_up_to_its_bound(node):
    commits = chain(node, MAX_STAGED_COMMITS + 10)
    staging = Staging(node._log)
    staging.offer(commits[:0:-1])
    assert len(staging) == MAX_STAGED_COMMITS
    assert sum(map(len, staging.offer(commits[:1]))) == MAX_STAGED_COMMITS + 1
    assert sum(map(len, staging.offer(commits))) == 9


def test_staging_is_bounded_in_bytes(node):
    commits = chain(node, 1)
    for at in range(10):
        commits.append(next_commit(node, [new_event("k", at, bytes(1 << 20))], after=commits[-1]))
    staging = Staging(node._log)
    staging.offer(commits[1:])
    assert len(staging) == 7
