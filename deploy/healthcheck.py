"""Exits with 0 if this node's daemon answers a call over TLS, as it would a peer's."""

import sys

from meshnode import MeshnodeError, Node
from meshnode.mesh.addresses import Address, reachable_at
from meshnode.mesh.client import Client
from meshnode.team import enrolment

try:
    with Node.open() as node:
        listen = node.status().listen
        if listen is None:
            sys.exit("the node is not running")
        nearest = reachable_at(Address.parse(listen, listening=True))[-1]
        Client(enrolment.credentials(node._team)).identify(nearest)
except MeshnodeError as error:
    sys.exit(str(error))
