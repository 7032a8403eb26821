"""A commit whose own signature goes unchecked is stored only along with one that vouches for it."""

import pytest

from meshnode.log import codec
from meshnode.log.commits import InvalidCommitError
from tests.log.samples import everything, next_commit, note, send


def test_a_commit_that_waits_for_a_parent_vouches_for_nothing(new_mesh):
    a, b = new_mesh("a", "b")
    signed = next_commit(a, [note("first")])
    unsigned = codec.parse(signed.signed._replace(signature=bytes(64)))

    def batch_from(first):
        waiting = next_commit(a, [note("second")], after=first, heads=[bytes(32)])
        return first.signed, waiting.signed

    before = everything(b)
    with pytest.raises(InvalidCommitError, match="forged"):
        send(b, *batch_from(unsigned))
    assert everything(b) == before
    assert len(send(b, *batch_from(signed)).stored) == 1
    assert b.verify().ok
