"""A simulated computer: a real node on a disk in memory that can fail, with a clock of its own."""

import os
import sqlite3
from contextlib import contextmanager
from functools import cache, partialmethod
from hashlib import sha256
from pathlib import Path
from unittest.mock import patch

from cryptography import x509

from meshnode import Node
from meshnode.base import times
from meshnode.local.folder import Folder
from meshnode.log.database import Database
from meshnode.node.core import MIGRATIONS, Core
from meshnode.team import Role, enrolment
from meshnode.team.keys import Keys
from tests.support.nodes import deliver, invitation_from, redeem

START = 60 * 365 * times.DAY


class Crash(KeyboardInterrupt):
    """The process is gone. Even the handlers around users' code let this kind pass."""


class NoFolder(Folder):
    def ring(self, *news):
        pass

    def daemon_pid(self):
        return os.getpid()

    def work_tree(self):
        return None


class Disk(Database):
    def __init__(self, image=None):
        super().__init__(None, [()] * len(MIGRATIONS) if image else MIGRATIONS)
        self.connection = self._db
        if image:
            self.connection.deserialize(image)

    @contextmanager
    def failing(self, fault):
        self._db = self._explained._db = fault
        try:
            yield
        finally:
            self._db = self._explained._db = self.connection


class Fault:
    """Stands in for a disk's connection, and strikes once, some statements into a write.

    If the write has fewer statements, it strikes at the commit.
    """

    KINDS = ("failed write", "crash inside a write", "crash after a commit")

    def __init__(self, disk, kind, statements):
        self.kind, self.has_struck = kind, False
        self._connection, self._statements = disk.connection, statements
        self._changes = disk.connection.total_changes

    def __getattr__(self, name):
        return getattr(self._connection, name)

    def execute(self, *arguments):
        self._count_down()
        return self._connection.execute(*arguments)

    def executemany(self, *arguments):
        self._count_down()
        return self._connection.executemany(*arguments)

    def _count_down(self):
        if self.in_transaction and self.total_changes != self._changes:
            self._statements -= 1
            if self._statements < 0 and self.kind != "crash after a commit":
                self._strike()

    def commit(self):
        if self.kind == "crash after a commit":
            self._connection.commit()
        self._strike()
        self._connection.commit()

    def _strike(self):
        if self.has_struck:
            return
        self.has_struck = True
        self._connection.rollback()
        if self.kind != "failed write":
            raise Crash
        error = sqlite3.OperationalError("database or disk is full")
        error.sqlite_errorcode = sqlite3.SQLITE_FULL
        raise error


class Host:
    """Hosts with one `identity` have the same keys. `now` returns the true time, in seconds."""

    def __init__(self, name, identity, image=None, now=lambda: 0.0):
        self.name, self.identity, self.keys = name, identity, keys_of(identity)
        self.skew = self._readings = 0
        self._now = now
        self.disk = Disk(image)
        self.start()

    def start(self, clock=None):
        folder = NoFolder(Path(self.name))
        self.node = Node(Core(folder, self.disk, self.keys, clock or self.clock))

    def clock(self):
        self._readings += 1
        return START + round(self._now() * times.SECOND) + self.skew + self._readings

    def image(self):
        return self.disk.connection.serialize()

    def restore(self, image):
        self.disk.close()
        self.disk = Disk(image)

    def query(self, sql, *parameters):
        """Looks at the disk from outside: no fault strikes, and no projection moves."""
        return self.disk.connection.execute(sql, parameters).fetchall()


@cache
def keys_of(identity):
    return Keys(lambda: sha256(b"%d" % identity).digest())


@cache
def lone_image(identity):
    """The disk of a node that is a mesh of one."""
    host = Host(f"n{identity}", identity)
    # ECDSA is randomised by default, and the root certificate is part of the mesh id.
    sign = partialmethod(x509.CertificateBuilder.sign, ecdsa_deterministic=True)
    with patch.object(x509.CertificateBuilder, "sign", sign):
        enrolment.found(host.node._team, host.name, bytes)
    with host.node:
        return host.image()


@cache
def mesh_images(size):
    """The disks of a mesh that is in sync. The first two nodes are its admins."""
    founder, *others = hosts = [Host(f"n{n}", n, lone_image(n)) for n in range(size)]
    for host in others:
        role = Role.ADMIN if host.identity == 1 else Role.MEMBER
        redeem(founder.node, host.node, invitation_from(founder.node, role, random=bytes))
    for host in others:
        deliver(founder.node, host.node)
    images = [host.image() for host in hosts]
    for host in hosts:
        host.disk.close()
    return images
