"""Nodes that enrol and exchange commits with no network between them."""

import os

from meshnode.base import times
from meshnode.log import codec, history, signatures
from meshnode.team import Role, certificates, enrolment, tokens


class Clock:
    """Starts at the real time, so that certificates hold, and moves 1 ms with each reading."""

    def __init__(self, now=None):
        self.now = times.system_clock() if now is None else now

    def __call__(self):
        self.now += 1_000
        return self.now


def invitation_from(inviter, role=Role.MEMBER, uses=1, random=os.urandom):
    return tokens.decode(enrolment.invite(inviter._team, [], role, uses, times.DAY, random))


def redeem(inviter, joiner, invitation):
    """Enrols `joiner`, which then holds the mesh's first commit and no other."""
    application = enrolment.apply(joiner._team, invitation, joiner.name)
    guest = certificates.fingerprint(invitation.guest)
    enrolment.accept(joiner._team, invitation, enrolment.admit(inviter._team, guest, application))


def enrol(inviter, joiner, role=Role.MEMBER):
    redeem(inviter, joiner, invitation_from(inviter, role))
    exchange(inviter, joiner)


def commits_of(node):
    """Every commit of `node`, parents first, as a peer would receive them."""
    with node._log.reading() as db:
        signed = history.load(db, history.beyond(db, ()), 1 << 40)
    return [codec.parse(commit) for commit in signed]


def deliver(source, target):
    """Copies commits one way."""
    commits = commits_of(source)
    signatures.authenticate(commits, target._log.mesh)
    assert not target._log.receive(commits).waiting


def exchange(one, other):
    deliver(one, other)
    deliver(other, one)


def exchange_all(nodes):
    for node in (*nodes[1:], *nodes[1:]):
        exchange(nodes[0], node)
