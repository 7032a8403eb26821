import os
import shutil
import stat

import pytest

from meshnode import Node
from meshnode.errors import StorageError
from meshnode.team.keys import Keys


def test_only_the_owner_can_read_a_node_whatever_the_umask(new_node):
    umask = os.umask(0)
    try:
        node = new_node("a")
    finally:
        os.umask(umask)
    for name in ("identity.key", "log.db", "log.db-wal", "log.db-shm"):
        assert stat.S_IMODE((node.path / name).stat().st_mode) == 0o600, name
    assert stat.S_IMODE(node.path.stat().st_mode) == 0o700


def test_each_purpose_has_its_own_key_and_the_same_one_every_time():
    def numbers(keys):
        encryption = keys.encryption.private_bytes_raw()
        return [keys.public_key, encryption, *map(secret_of, (keys.tls, keys.authority))]

    def secret_of(key):
        return key.private_numbers().private_value

    one, again, other = (numbers(Keys(lambda n=n: bytes([n]) * 32)) for n in (1, 1, 2))
    assert one == again
    assert len({*one, *other}) == 8


def test_another_nodes_key_signs_nothing(new_node):
    a, b = new_node("a"), new_node("b")
    shutil.copy(b.path / "identity.key", a.path)
    with Node.open(a.path) as node:
        with pytest.raises(StorageError, match="belongs to another node"):
            node.memory.learn("x", subject="a.py")
        assert node.verify().commits == 1
