"""Exchanges through a chain in memory, and bundles that no honest node would make."""

import os
from dataclasses import replace

from meshnode.remote import bundles, envelope
from meshnode.remote.exchange import exchange


def sync(chain, *nodes, **options):
    """Has each node exchange in turn, and returns the last result."""
    return [exchange(n._team, chain, random=os.urandom, **options) for n in nodes][-1]


def write(node, text):
    return node.memory.learn(text, subject="app.py")


def holds(node, text):
    return any(text in str(event) for event in node.export())


def opened(node, data):
    """Returns the key and the bundle in a link, or None if it is not sealed to `node`."""
    sealed = envelope.parse(node._log.mesh, data)
    key = sealed.unwrap([node._team.keys.encryption])
    return key and (key, bundles.verify(node._log.mesh, key, sealed.open(key)))


def craft(node, after, key_of=None, **fields):
    """Returns a bundle in the name of `node` that builds on the link `after`, with any fields."""
    previous, last = opened(node, after)
    blank = replace(last, flags=bundles.Flag.NONE, previous=(previous,), introduction=b"")
    bundle = replace(blank, **{"signer": node._team.keys.public_key, "piece": b""} | fields)
    key, mesh = os.urandom(32), node._log.mesh
    content = bundles.sign((key_of or node)._team.keys, mesh, key, bundle)
    recipients = [member.encryption_key for member in node.members()]
    return envelope.seal(mesh, envelope.Kind.BUNDLE, key, content, recipients, os.urandom)
