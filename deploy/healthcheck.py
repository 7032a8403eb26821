"""Exits with 0 if this node's daemon answers a call over TLS, as it would a peer's."""

import sys

from meshnode import MeshnodeError, Node
from meshnode.local.folder import Folder
from meshnode.mesh.addresses import Address, reachable_at
from meshnode.mesh.rpc.client import Client
from meshnode.node.core import Core
from meshnode.team import enrolment

try:
    core = Core.open(Folder.find())
    with Node(core) as node:
        listen = node.status().listen
        if listen is None:
            sys.exit("the node is not running")
        nearest = reachable_at(Address.parse(listen, listening=True))[-1]
        Client(enrolment.credentials(core.team)).identify(nearest)
except MeshnodeError as error:
    sys.exit(str(error))
