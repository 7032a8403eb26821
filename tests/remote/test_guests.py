"""Extra recipients, and letters from those who are no members."""

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from meshnode import InputError
from meshnode.remote.guests import MAX_LETTER_BYTES, Guests
from tests.support.bundles import sync, write
from tests.support.chains import MemoryChain


def invited():
    """Returns a guest's private key, and the hooks of a member who seals to it."""
    key = X25519PrivateKey.generate()
    return key, Guests(recipients=lambda: [key.public_key().public_bytes_raw()])


def test_a_guest_reads_at_once_and_its_open_letters_survive_compaction(new_node):
    host, guest, chain = new_node("host"), new_node("guest"), MemoryChain()
    write(host, "before the invitation")
    sync(chain, host)
    key, inviting = invited()
    assert sync(chain, host, guests=inviting).pushed
    guest._log.move_to(host._log.mesh)
    writing = Guests(keys=[key], outbox=lambda: [b"open", b"done"])
    sync(chain, guest, guest, guests=writing)
    assert (guest.heads(), chain.pushes) == (host.heads(), 3)

    seen = []
    reading = Guests(on_letter=lambda letter: seen.append(letter) or letter == b"open")
    sync(chain, host, guests=reading)
    assert seen == [b"open", b"done"]
    sync(chain, host, guests=reading, compact=True)
    seen.clear()
    write(host, "the log changes")
    sync(chain, host, guests=reading, may_push=False)
    assert (seen, len(chain.bundles())) == ([b"open"], 2)


def test_members_who_disagree_about_guests_do_not_push_in_turn_for_ever(new_mesh):
    a, b = new_mesh("a", "b")
    chain, hooks = MemoryChain(), {a: invited()[1], b: invited()[1]}
    for member in (a, b, a, b, a, b):
        sync(chain, member, guests=hooks[member])
    assert chain.pushes == 2


def test_a_letter_that_fits_no_link_is_refused(node):
    with pytest.raises(InputError, match="split it"):
        sync(MemoryChain(), node, guests=Guests(outbox=lambda: [bytes(MAX_LETTER_BYTES + 1)]))
